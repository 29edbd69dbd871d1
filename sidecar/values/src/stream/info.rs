//! What `XINFO` and `XPENDING` say.

use super::{
    ENTRIES,
    entries::{self, Head, Id},
    groups::Group,
};
use crate::{Token, Value, out::Out};

/// With `full`, lists have that many elements at most.
pub fn stream(out: &mut Out, stream: &Value, full: Option<usize>) {
    let head = Head::of(stream);
    let rows = stream.part(ENTRIES);
    let nodes = stream.count().div_ceil(super::TRIM_STEP.0);
    out.map(if full.is_some() { 9 } else { 10 }).text("length").integer(rows.len());
    // Clients expect these two, which describe a structure that only Redis has.
    out.text("radix-tree-keys").integer(nodes).text("radix-tree-nodes").integer(nodes + 1);
    out.text("last-generated-id").text(head.last.to_string());
    out.text("max-deleted-entry-id").text(head.last_deleted.to_string());
    out.text("entries-added").integer(head.added);
    out.text("recorded-first-entry-id").text(entries::first_id(stream).to_string());
    if let Some(most) = full {
        out.text("entries").each(rows.all().take(most), |out, entry| entries::write(out, stream, entry));
        out.text("groups").each(Group::all(stream), |out, group| group_in_full(out, stream, group, most));
        return;
    }
    out.text("groups").integer(Group::all(stream).len());
    for (name, entry) in [("first-entry", rows.get(0)), ("last-entry", rows.last())] {
        match entry {
            Some(entry) => entries::write(out.text(name), stream, entry),
            None => _ = out.text(name).null(),
        }
    }
}

fn progress(out: &mut Out, stream: &Value, group: Group) {
    out.text("last-delivered-id").text(group.last.to_string());
    out.text("entries-read").integer_or_null(group.read).text("lag").integer_or_null(group.lag(stream));
}

fn group_in_full(out: &mut Out, stream: &Value, group: Group, most: usize) {
    let pending = |out: &mut Out, consumer: Option<&[u8]>| {
        out.text("pel-count").integer(group.count_pending(stream, consumer));
        out.text("pending").each(group.pending(stream, consumer, Id::MIN, Id::MAX).take(most), |out, pending| {
            match consumer {
                Some(_) => out.array(3).text(pending.id.to_string()),
                None => out.array(4).text(pending.id.to_string()).bytes(pending.consumer),
            };
            out.integer(pending.delivered_at).integer(pending.deliveries);
        });
    };
    progress(out.map(7).text("name").bytes(group.name), stream, group);
    pending(out, None);
    out.text("consumers").each(group.consumers(stream), |out, consumer| {
        out.map(5).text("name").bytes(consumer.name).text("seen-time").integer(consumer.seen_at);
        out.text("active-time").integer(consumer.active_at.map_or(-1, |at| at as i64));
        pending(out, Some(consumer.name));
    });
}

pub fn groups(out: &mut Out, stream: &Value) {
    out.each(Group::all(stream), |out, group| {
        out.map(6).text("name").bytes(group.name).text("consumers").integer(group.consumers(stream).len());
        progress(out.text("pending").integer(group.count_pending(stream, None)), stream, group);
    });
}

pub fn consumers(out: &mut Out, stream: &Value, group: Group, now: u64) {
    out.each(group.consumers(stream), |out, consumer| {
        out.map(4).text("name").bytes(consumer.name);
        out.text("pending").integer(group.count_pending(stream, Some(consumer.name)));
        out.text("idle").integer(now.saturating_sub(consumer.seen_at));
        out.text("inactive").integer(consumer.active_at.map_or(-1, |at| now.saturating_sub(at) as i64));
    });
}

pub fn summary(out: &mut Out, stream: &Value, group: Group) {
    out.array(4).integer(group.count_pending(stream, None));
    let Some((first, last)) = group.pending(stream, None, Id::MIN, Id::MAX).next().zip(group.last_pending(stream))
    else {
        out.null().null().push(Token::NullArray);
        return;
    };
    let counts =
        group.consumers(stream).map(|consumer| (consumer.name, group.count_pending(stream, Some(consumer.name))));
    out.text(first.id.to_string()).text(last.to_string());
    out.each(counts.filter(|&(_, count)| count > 0), |out, (name, count)| {
        _ = out.array(2).bytes(name).text(count.to_string())
    });
}
