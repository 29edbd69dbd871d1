use std::{fs, path::Path};

/// With `LARDER_WRITE_CRDS` set, as by `make crds`, it writes them first.
#[test]
fn the_committed_definitions_and_their_reference_are_current() {
    let copies = |(name, yaml): (String, String)| {
        ["manifests", "../charts/larder/files/crds"].map(|at| (format!("{at}/{name}"), yaml.clone()))
    };
    for (path, text) in larder_crds::manifests()
        .into_iter()
        .flat_map(copies)
        .chain([("../docs/resources.md".into(), larder_crds::reference())])
    {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(path);
        if std::env::var_os("LARDER_WRITE_CRDS").is_some() {
            fs::write(&path, &text).unwrap();
        }
        assert!(fs::read_to_string(&path).unwrap() == text, "{} is out of date: run `make crds`", path.display());
    }
}
