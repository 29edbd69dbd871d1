use std::{fs, path::Path};

/// With `LARDER_WRITE_CRDS` set, as by `make crds`, it writes them first.
#[test]
fn the_committed_definitions_are_current() {
    for folder in ["manifests", "../charts/larder/crds"] {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder);
        for (name, yaml) in larder_crds::manifests() {
            let path = folder.join(name);
            if std::env::var_os("LARDER_WRITE_CRDS").is_some() {
                fs::write(&path, &yaml).unwrap();
            }
            assert!(fs::read_to_string(&path).unwrap() == yaml, "{} is out of date: run `make crds`", path.display());
        }
        assert_eq!(fs::read_dir(folder).unwrap().count(), 4);
    }
}
