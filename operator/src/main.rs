use std::process::ExitCode;

use clap::Parser;
use larder_operator::kubernetes::{self, Options};
use tracing_subscriber::EnvFilter;

// Each further thread would keep memory of its own.
#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    larder_proto::tls::install_provider();
    let options = Options::parse();
    let filter = EnvFilter::try_from_env("LARDER_LOG").unwrap_or_else(|_| "info".into());
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false);
    if options.log_format == "json" {
        log.json().flatten_event(true).init()
    } else {
        log.init()
    }
    match kubernetes::run(options).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("larder-operator: {error:#}");
            ExitCode::FAILURE
        }
    }
}
