//! `kubectl larder`: the `larder` that lies beside this program.

use std::{env, os::unix::process::CommandExt, process::Command};

fn main() -> std::io::Result<()> {
    let larder = env::current_exe()?.canonicalize()?.with_file_name("larder");
    Err(Command::new(larder).args(env::args_os().skip(1)).exec())
}
