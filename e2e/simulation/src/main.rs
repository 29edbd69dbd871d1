//! Runs many seeds of the simulation, or replays one.

use std::{
    process::ExitCode,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use clap::Parser;
use larder_simulation::{Sabotage, run_seed};

#[global_allocator]
static ALLOCATOR: larder_engine::memory::Allocator = larder_engine::memory::Allocator;

#[derive(Parser)]
struct Args {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run
    #[arg(long, default_value_t = 1)]
    count: u64,
    /// Run only every so many. With 4, seed 2 and those after it have transactions, and seed 3 collections
    #[arg(long, default_value_t = 1)]
    step: u64,
    /// Break a rule of the protocol, to see the simulation notice
    #[arg(long)]
    sabotage: Option<Sabotage>,
}

fn main() -> ExitCode {
    let args = Args::parse();
    let [next, failed, operations, transactions, maps, restarts] = [args.seed, 0, 0, 0, 0, 0].map(AtomicU64::new);
    let work = || {
        larder_engine::memory::keep_freed_blocks();
        let seeds = std::iter::repeat_with(|| next.fetch_add(args.step.max(1), Relaxed));
        for seed in seeds.take_while(|seed| (seed - args.seed) / args.step.max(1) < args.count) {
            match std::panic::catch_unwind(|| run_seed(seed, args.sabotage)).unwrap_or_else(|_| Err("panicked".into()))
            {
                Ok(stats) => {
                    operations.fetch_add(stats.operations as u64, Relaxed);
                    transactions.fetch_add(stats.transactions as u64, Relaxed);
                    maps.fetch_add(stats.maps as u64, Relaxed);
                    restarts.fetch_add(stats.restarts as u64, Relaxed);
                }
                Err(failure) => {
                    failed.fetch_add(1, Relaxed);
                    println!("seed {seed} failed; replay it with `make simulate SEED={seed} SEEDS=1`: {failure}");
                }
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from)).for_each(|_| _ = scope.spawn(work));
    });
    let failed = failed.into_inner();
    println!(
        "{operations:?} operations, {transactions:?} transactions, {maps:?} maps, {restarts:?} partitions restarted"
    );
    println!("{} passed, {failed} failed", args.count - failed);
    ExitCode::from(u8::from(failed > 0))
}
