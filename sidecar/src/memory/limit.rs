//! The process's memory limit, which changes when its container is resized in place.

use std::{fs, path::PathBuf};

use super::process::cgroup_limit;

/// A limit below this in the file is taken for a mistake. The process could not run in it.
const LOWEST: usize = 16 << 20;

pub struct LimitSource {
    /// The last good value of the file, and before there is one that of `--memory`.
    given: Option<usize>,
    /// The kubelet lowers a cgroup's limit only once usage is below the new one, but updates this file first.
    file: Option<PathBuf>,
    /// `/` except in tests.
    root: PathBuf,
}

impl LimitSource {
    pub fn new(given: Option<usize>, file: Option<PathBuf>) -> Self {
        Self { given, file, root: "/".into() }
    }

    /// The lower of the cgroup's limit and the one that the process is given.
    pub fn read(&mut self) -> Option<usize> {
        if let Some(file) = &self.file
            && let Ok(text) = fs::read_to_string(file)
            && let Ok(bytes @ LOWEST..) = text.trim().parse()
        {
            self.given = Some(bytes);
        }
        self.given.into_iter().chain(cgroup_limit(&self.root)).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_lower_of_cgroup_and_file() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: String| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        write("proc/self/cgroup", "0::/\n".into());
        let file = Some(root.path().join("limit"));
        let mut source = LimitSource { given: Some(256 << 20), file, root: root.path().into() };
        assert_eq!(source.read(), Some(256 << 20));

        for (cgroup, file, expected) in [(256, 2048, 256), (2048, 2048, 2048), (2048, 128, 128), (2048, 0, 128)] {
            write("sys/fs/cgroup/memory.max", (cgroup * (1usize << 20)).to_string());
            write("limit", (file * (1usize << 20)).to_string());
            assert_eq!(source.read(), Some(expected << 20));
        }
    }
}
