//! Programs in other languages, on the libraries that `scripts/clients` and `scripts/apps` install.

use std::{
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command},
};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::program;

/// The folder of the build that one of the scripts has filled.
#[derive(Clone, Copy)]
pub struct Libraries(&'static str);

pub const CLIENTS: Libraries = Libraries("clients");
pub const APPS: Libraries = Libraries("apps");

/// From the folder `e2e`.
pub fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

impl Libraries {
    pub fn path(self, name: &str) -> PathBuf {
        let path = program("larder").parent().unwrap().with_file_name(self.0).join(name);
        assert!(path.exists(), "{} is not installed; run scripts/{}, as make does", path.display(), self.0);
        path
    }

    /// With the interpreter that its name asks for.
    pub fn run(self, script: &str) -> Command {
        let (interpreter, variable) = match script.rsplit('.').next() {
            Some("py") => (self.path("python/bin/python"), Some(("PYTHONDONTWRITEBYTECODE", "1".into()))),
            Some("js") => ("node".into(), Some(("NODE_PATH", self.path("node_modules")))),
            Some("rb") => ("ruby".into(), None),
            _ => ("php".into(), None),
        };
        let mut command = Command::new(interpreter);
        command.arg(source(script)).envs(variable);
        command
    }
}

/// It ends when this is dropped, with all that it has started.
pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command) -> Self {
        Self(command.process_group(0).spawn().unwrap())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        _ = self.0.wait();
    }
}
