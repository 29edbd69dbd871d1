//! What only archives have to get right.

use std::{fs, path::Path, sync::atomic::Ordering::Relaxed};

use larder_e2e::{block_on, dev::Dev, servers::S3, wait_until};
use larder_stores::{KEEP_MARKERS, Stamp, Store, archives::Address};

use super::conformance::{archives, change, item, keys, s3_address, unix_millis};

/// How many archives there are, and their bytes.
fn sizes(folder: &Path) -> (usize, u64) {
    let sizes: Vec<u64> =
        fs::read_dir(folder).into_iter().flatten().map(|file| file.unwrap().metadata().unwrap().len()).collect();
    (sizes.len(), sizes.iter().sum())
}

/// 200 items of 1 kB that do not compress and that begin with `version`, or their deletes.
async fn write(store: &dyn Store, version: u8, keys: impl Iterator<Item = usize>, deletes: bool) {
    let value = || Vec::from_iter([version].into_iter().chain(std::iter::repeat_with(|| fastrand::u8(..)).take(999)));
    let changes: Vec<_> = keys.map(|key| change(key.to_string(), item(&value()).filter(|_| !deletes))).collect();
    store.commit(Stamp { epoch: 1, version: version.into() }, &changes).await.unwrap();
}

async fn tidy(store: &dyn Store, now: u64) {
    while store.tidy(now).await.unwrap() {}
}

#[test]
fn dead_items_are_rewritten_away_and_a_crash_in_between_loses_and_revives_nothing() {
    let s3 = S3::start();
    let (open, folder) = (|| archives(&s3_address(&s3), "a"), s3.folder().join("a"));
    block_on(async {
        let (writer, reader) = (open(), open());
        write(&*writer, 1, 0..200, false).await;
        write(&*writer, 2, 0..100, false).await;
        write(&*writer, 3, 100..180, true).await;
        let check = async |store: &dyn Store| {
            for (key, version) in [("0", Some(2)), ("100", None), ("199", Some(1))] {
                assert_eq!(store.load(key.as_bytes(), 1).await.unwrap().map(|item| item.value[9]), version, "{key}");
            }
            assert_eq!(keys(store, 50).await.len(), 120);
        };
        check(&*reader).await;
        assert!(sizes(&folder).1 > 300_000);

        // This one ends between writing the new archive and deleting the old.
        let crashing = open();
        while sizes(&folder).0 == 3 {
            assert!(crashing.tidy(unix_millis()).await.unwrap());
        }
        check(&*open()).await;
        tidy(&*open(), unix_millis()).await;
        assert!(sizes(&folder).1 < 135_000, "{:?}", sizes(&folder));
        let before = s3.requests.load(Relaxed);
        check(&*reader).await;
        assert!(s3.requests.load(Relaxed) > before);

        let before = s3.requests.load(Relaxed);
        reader.load(b"199", 1).await.unwrap().unwrap();
        assert_eq!((reader.load(b"absent", 1).await.unwrap(), s3.requests.load(Relaxed) - before), (None, 1));

        write(&*writer, 4, 0..200, true).await;
        for _ in 0..3 {
            tidy(&*open(), unix_millis() + 2 * KEEP_MARKERS.as_millis() as u64).await;
        }
        assert_eq!(sizes(&folder), (0, 0));
    });
}

#[test]
fn more_archives_than_one_page_lists_are_all_found_and_merged() {
    let s3 = S3::start();
    let open = || archives(&s3_address(&s3), "a");
    block_on(async {
        let store = open();
        for version in 0..1010 {
            store.commit(Stamp { epoch: 1, version }, &[change(version.to_string(), item(b"v"))]).await.unwrap();
        }
        let fresh = open();
        assert_eq!(fresh.load(b"1009", 1).await.unwrap(), item(b"v"));
        tidy(&*fresh, unix_millis()).await;
        assert_eq!((sizes(&s3.folder().join("a")).0, keys(&*store, 500).await.len()), (1, 1010));
    });
}

#[test]
fn a_busy_store_is_tried_again_and_no_other_fault_is_taken_for_a_miss() {
    let s3 = S3::start();
    let error = async |address: Address| archives(&address, "a").load(b"0", 1).await.unwrap_err().to_string();
    block_on(async {
        s3.refusals.store(2, Relaxed);
        write(&*archives(&s3_address(&s3), "a"), 1, 0..1, false).await;

        let mut wrong = s3_address(&s3);
        wrong.credentials[1].1 = "swordfish".into();
        let (before, said) = (s3.requests.load(Relaxed), error(wrong).await);
        assert!(
            said.contains("403") && !said.contains("swordfish") && s3.requests.load(Relaxed) == before + 1,
            "{said}"
        );
        assert!(error(Address { url: "s3://typo".into(), ..s3_address(&s3) }).await.contains("NoSuchBucket"));

        let archive = fs::read_dir(s3.folder().join("a")).unwrap().next().unwrap().unwrap().path();
        let whole = fs::read(&archive).unwrap();
        for at in [500, whole.len() - 20, whole.len() - 1] {
            let mut damaged = whole.clone();
            damaged[at] ^= 1;
            fs::write(&archive, damaged).unwrap();
            assert!(error(s3_address(&s3)).await.contains("is damaged, or not in a format"), "byte {at}");
        }
    });
}

#[test]
fn a_damaged_archive_fails_only_what_depends_on_it_and_merging_goes_on() {
    let s3 = S3::start();
    let (open, folder) = (|| archives(&s3_address(&s3), "a"), s3.folder().join("a"));
    block_on(async {
        let (writer, witness) = (open(), open());
        for version in 1..=12 {
            write(&*writer, version, usize::from(version)..usize::from(version) + 2, false).await;
        }
        witness.load(b"1", 1).await.unwrap();
        let mut paths = Vec::from_iter(fs::read_dir(&folder).unwrap().map(|file| file.unwrap().path()));
        paths.sort();
        let (path, whole) = (&paths[2], fs::read(&paths[2]).unwrap());
        fs::write(path, &whole[..100]).unwrap();

        let version = async |store: &dyn Store, key: &str| {
            store.load(key.as_bytes(), 1).await.map(|it| it.map(|item| item.value[9]))
        };
        for store in [open(), witness] {
            tidy(&*store, unix_millis() + 2 * KEEP_MARKERS.as_millis() as u64).await;
            assert_eq!(
                [version(&*store, "4").await.unwrap(), version(&*store, "13").await.unwrap()],
                [Some(4), Some(12)]
            );
            assert!(
                version(&*store, "3").await.unwrap_err().to_string().contains("is damaged"),
                "it has an older value"
            );
            assert!(store.warning().unwrap().contains(path.file_name().unwrap().to_str().unwrap()));
        }
        let store = open();
        assert!(version(&*store, "absent").await.is_err() && store.list(0, 10).await.is_err() && sizes(&folder).0 == 2);
        fs::write(path, whole).unwrap();
        store.verify(false).await.unwrap();
        assert_eq!((version(&*store, "3").await.unwrap(), store.warning()), (Some(3), None));
    });
}

#[test]
fn status_tells_of_credentials_that_may_not_write_or_delete_and_merging_goes_on() {
    let s3 = S3::start();
    *s3.forbidden.lock().unwrap() = vec!["PUT", "POST", "DELETE"];
    let dev = Dev::start(&super::catalog(&s3.policy("write: Through")), &["--members", "3"]);
    dev.wait_warning("need the right to write");
    wait_until("every member to know", || super::total(&dev, "larder_store_up") == 0.0);
    assert!(dev.members()[0].say("SET k v").contains("nothing can be stored"));
    s3.forbidden.lock().unwrap().remove(0);
    wait_until("the warning to go", || dev.warnings().is_empty());

    let (mut connection, folder) = (dev.members()[0].connect(), s3.folder().join("catalog"));
    let count = |part: &str| {
        fs::read_dir(&folder)
            .unwrap()
            .filter(|file| file.as_ref().unwrap().file_name().to_string_lossy().contains(part))
            .count()
    };
    for round in 1..=2 {
        (0..10)
            .for_each(|number| larder_e2e::keys::write(&mut connection, 10 * round + number..10 * round + number + 1));
        wait_until("a merge", || count("-00000001-") >= round);
        dev.wait_warning("cannot be deleted");
    }
    s3.forbidden.lock().unwrap().clear();
    wait_until("the old archives to go", || count(".larder") < 8 && dev.warnings().is_empty());
    super::replace_all(&dev);
    larder_e2e::keys::assert_intact(&mut dev.members()[0].connect(), 10..30);
}

/// Neither cloud's own server is at hand, so this shows only that their settings lead where they say.
#[test]
fn gcs_and_azure_are_asked_at_the_given_endpoint_with_the_given_credentials() {
    let s3 = S3::start();
    let google = r#"{"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}"#;
    let azure = [("azure_storage_account_name", "shop"), ("azure_storage_sas_token", "sv=1&sig=swordfish%3D")];
    for (url, credentials) in [("gs://shop", &[("google_service_account_key", google)][..]), ("az://shop", &azure)] {
        let credentials = credentials.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        let (before, address) =
            (s3.requests.load(Relaxed), Address { url: url.into(), credentials, ..s3_address(&s3) });
        let said = block_on(archives(&address, "a").check()).unwrap_err().to_string();
        assert!(s3.requests.load(Relaxed) > before && !said.contains("swordfish"), "{said}");
    }
}

/// What users have stored must open in every release. If this fails, add a format instead.
#[test]
fn format_one_reads_as_it_always_has() {
    let url = format!("file://{}/tests/dev/stores/data", env!("CARGO_MANIFEST_DIR"));
    let store = archives(&Address { url, ..Address::default() }, "format-1");
    block_on(async {
        let kettle = store.load(b"sku-1", 1).await.unwrap().unwrap();
        assert_eq!((&*kettle.value, &*kettle.head.kind), (&b"kettle"[..], "string"));
        assert_eq!((kettle.head.tags, kettle.head.expires_at), (vec!["home/kitchen".into()], Some(4_000_000_000_000)));
        assert_eq!((store.load(b"sku-2", 1).await.unwrap(), keys(&*store, 10).await), (None, vec!["sku-1".into()]));
    });
}
