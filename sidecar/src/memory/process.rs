//! What the system says of this process's memory.

use std::{fs, path::Path};

/// The lowest memory limit of this process's cgroup and those above it. `root` is `/` except in tests.
pub fn cgroup_limit(root: &Path) -> Option<usize> {
    let groups = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => ("sys/fs/cgroup", "memory.max"),
            _ if controllers.split(',').any(|controller| controller == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes")
            }
            _ => return None,
        };
        // Without a cgroup namespace the path is the host's, and the container's own group is mounted as the root.
        let read = |group: &Path| fs::read_to_string(root.join(mount).join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    });
    // Version 1 writes "no limit" as a huge number.
    limits.min().filter(|&limit: &usize| (limit as u64) < 1 << 60)
}

/// The resident size. Where there is no `/proc` it is 0, and the sums alone must do.
pub fn resident() -> usize {
    let text = fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages: Option<usize> = text.split(' ').nth(1).and_then(|pages| pages.parse().ok());
    pages.unwrap_or(0) * rustix::param::page_size()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(groups: &str, files: &[(&str, &str)]) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        let files = files.iter().map(|(path, text)| (format!("sys/fs/cgroup/{path}"), *text));
        for (path, text) in files.chain([("proc/self/cgroup".into(), groups)]) {
            fs::create_dir_all(root.path().join(&path).parent().unwrap()).unwrap();
            fs::write(root.path().join(path), text).unwrap();
        }
        cgroup_limit(root.path())
    }

    #[test]
    fn the_limit_is_read_from_both_versions_of_cgroups() {
        assert_eq!(limit("0::/\n", &[("memory.max", "1000\n")]), Some(1000));
        assert_eq!(
            limit("0::/pod/app\n", &[("pod/app/memory.max", "max\n"), ("pod/memory.max", "2000\n")]),
            Some(2000)
        );
        assert_eq!(limit("0::/\n", &[("memory.max", "max\n")]), None);
        let hybrid = "5:cpu,cpuacct:/kubepods/app\n4:memory:/kubepods/app\n0::/\n";
        assert_eq!(limit(hybrid, &[("memory/memory.limit_in_bytes", "3000\n")]), Some(3000));
        assert_eq!(limit(hybrid, &[("memory/kubepods/app/memory.limit_in_bytes", "9223372036854771712\n")]), None);
    }
}
