//! What commands make of the item that is there.

use bytes::Bytes;
use larder_values::{
    Content, Expiry, Failure, Kind, Reply, Seq, StringCommand, Verb, list::ListCommand, string::StringBuilder,
};

use super::effect::{Draft, Effect};
use crate::{Command, Condition, Current, Limits, OpenString, Operation, RequestOptions, Setting};

const NOW: u64 = 1000;
const VERSION: Seq = Seq(7);
const LIMITS: Limits = Limits { value: 1 << 20, collection: 16 << 20, stub_from: 128, log: 1 << 20, disk: 0 };

fn item(value: &'static str, expires_at: Option<u64>) -> Content {
    Content { value: value.into(), expires_at, ..Content::default() }
}

fn run(command: &Command, item: Option<&Content>) -> (Reply, Effect) {
    command.run(
        item.map(|item| Current::of_content(item, VERSION)),
        Setting::of_read(b"key", NOW, &LIMITS, RequestOptions::NONE),
    )
}

fn written(effect: Effect) -> Option<Draft> {
    if let Effect::Put(draft, _) = effect { Some(draft) } else { None }
}

/// `Set` and `SetOpen`, which must mean the same.
fn sets(condition: Condition, expiry: Expiry, get: bool) -> [Command; 2] {
    let mut builder = StringBuilder::default();
    builder.push(b"new");
    let open = OpenString { value: builder.finish(), condition, expiry, get };
    [Command::Set { value: "new".into(), condition, expiry, get }, Command::SetOpen(Box::new(open))]
}

#[test]
fn a_set_writes_only_if_its_condition_holds() {
    let old = item("old", None);
    for (condition, found, writes) in [
        (Condition::Always, Some(&old), true),
        (Condition::IfAbsent, None, true),
        (Condition::IfAbsent, Some(&old), false),
        (Condition::IfPresent, None, false),
        (Condition::IfVersion(VERSION), Some(&old), true),
        (Condition::IfVersion(VERSION.next()), Some(&old), false),
    ] {
        for command in sets(condition, Expiry::Default, false) {
            let (reply, effect) = run(&command, found);
            assert_eq!(reply, Reply::Flag(writes), "{command:?}");
            assert_eq!(written(effect).map(|draft| draft.length()), writes.then_some(3), "{command:?}");
        }
    }
}

#[test]
fn a_set_gives_or_keeps_a_deadline() {
    let old = item("old", Some(5000));
    for (expiry, expected) in [
        (Expiry::Default, None),
        (Expiry::Keep, Some(5000)),
        (Expiry::After(20), Some(NOW + 20)),
        (Expiry::At(3000), Some(3000)),
    ] {
        for command in sets(Condition::Always, expiry, false) {
            assert_eq!(written(run(&command, Some(&old)).1).unwrap().content.expires_at, expected, "{command:?}");
        }
    }
}

#[test]
fn a_set_with_get_returns_the_old_value_even_if_it_does_not_write() {
    for command in sets(Condition::IfAbsent, Expiry::Default, true) {
        let (reply, effect) = run(&command, Some(&item("old", None)));
        assert_eq!(reply, Reply::Value(Some("old".into())));
        assert!(matches!(effect, Effect::None));
    }
}

#[test]
fn a_command_that_fails_has_no_effect() {
    let pop = Command::List(ListCommand::Pop { end: larder_values::list::End::Left, count: 1 });
    for (command, value, failure) in [
        (Command::Increment(1), "text", Failure::NotAnInteger),
        (Command::Increment(1), "9223372036854775807", Failure::Overflow),
        (pop, "text", Failure::WrongKind),
    ] {
        let (reply, effect) = run(&command, Some(&item(value, None)));
        assert_eq!(reply, Reply::Failed(failure));
        assert!(matches!(effect, Effect::None));
    }
}

#[test]
fn a_change_in_place_keeps_the_deadline() {
    for command in [Command::Increment(1), Command::String(StringCommand::Append("0".into()))] {
        let draft = written(run(&command, Some(&item("1", Some(5000)))).1).unwrap();
        assert_eq!((draft.content.kind, draft.content.expires_at), (Kind::String, Some(5000)));
    }
}

#[test]
fn a_conditional_delete_goes_by_the_version() {
    let old = item("old", None);
    assert!(matches!(
        run(&Command::DeleteIf(VERSION, Verb::Delete), Some(&old)),
        (Reply::Flag(true), Effect::Delete(_))
    ));
    assert!(matches!(run(&Command::DeleteIf(Seq(6), Verb::Delete), Some(&old)), (Reply::Flag(false), Effect::None)));
}

#[test]
fn limits_name_what_is_too_large() {
    let put = |key: usize, value: usize| {
        let command = Command::put(Bytes::from(vec![0; value]), Expiry::Default);
        Operation { key: vec![b'k'; key].into(), command }.check_limits(1000)
    };
    assert_eq!(put(32 << 10, 1000), Ok(()));
    assert_eq!(put((32 << 10) + 1, 0), Err(Failure::KeyTooLarge((32 << 10) + 1)));
    assert_eq!(put(1, 1001), Err(Failure::TooLargeForMember { size: 1001, limit: 1000 }));
}
