//! The engine beside its peers, each in the same run with the same hash and allocator.
//!
//!   larder-engine-bench throughput | growth | hits FOLDER

mod caches;
mod growth;
mod hits;
mod throughput;

#[global_allocator]
static ALLOCATOR: larder_engine::memory::Allocator = larder_engine::memory::Allocator;

fn main() {
    let args: Vec<String> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["throughput"] => throughput::run(),
        ["growth"] => growth::run(),
        ["hits", folder] => hits::run(folder.as_ref()),
        _ => {
            eprintln!("usage: larder-engine-bench throughput | growth | hits FOLDER");
            std::process::exit(2);
        }
    }
}
