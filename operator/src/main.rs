use std::process::ExitCode;

use clap::Parser;
use larder_operator::kubernetes::{self, Options};
use tracing_subscriber::EnvFilter;

#[tokio::main]
async fn main() -> ExitCode {
    larder_proto::tls::install_provider();
    let options = Options::parse();
    let filter = EnvFilter::try_from_env("LARDER_LOG").unwrap_or_else(|_| "info".into());
    tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).init();
    match kubernetes::run(options).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("larder-operator: {error:#}");
            ExitCode::FAILURE
        }
    }
}
