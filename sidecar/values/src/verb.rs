//! What was done to an item, as subscribers are told.

use serde::{Deserialize, Serialize};

use crate::Expiry;

macro_rules! verbs {
    ($($verb:ident $name:literal $class:literal,)*) => {
        /// What was done to an item. New ones go at the end.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Verb { $($verb,)* }

        impl Verb {
            /// Redis's name for the keyspace event, and the letter of its class.
            pub fn describe(self) -> (&'static str, char) {
                match self { $(Self::$verb => ($name, $class),)* }
            }
        }
    };
}

verbs! {
    None "" ' ',
    Set "set" '$',
    SetExpiring "set" '$',
    Delete "del" 'g',
    Expire "expire" 'g',
    Persist "persist" 'g',
    Expired "expired" 'x',
    Evicted "evicted" 'e',
    RenameFrom "rename_from" 'g',
    RenameTo "rename_to" 'g',
    MoveFrom "move_from" 'g',
    MoveTo "move_to" 'g',
    CopyTo "copy_to" 'g',
    Retag "larder.tag" 'g',
    Increment "incrby" '$',
    AddDecimal "incrbyfloat" '$',
    Append "append" '$',
    Overwrite "setrange" '$',
    HashSet "hset" 'h',
    HashDelete "hdel" 'h',
    HashIncrement "hincrby" 'h',
    HashAddDecimal "hincrbyfloat" 'h',
    SetAdd "sadd" 's',
    SetRemove "srem" 's',
    SetPop "spop" 's',
    SortedAdd "zadd" 'z',
    SortedIncrement "zincr" 'z',
    SortedRemove "zrem" 'z',
    SortedTrimScores "zremrangebyscore" 'z',
    SortedTrimRanks "zremrangebyrank" 'z',
    Silent "larder.change" ' ',
    Restore "restore" 'g',
    SortStore "sortstore" 'l',
    SetBit "setbit" '$',
    SketchAdd "pfadd" '$',
    HashExpire "hexpire" 'h',
    HashPersist "hpersist" 'h',
    HashExpired "hexpired" 'h',
    SetUnionStore "sunionstore" 's',
    SetInterStore "sinterstore" 's',
    SetDiffStore "sdiffstore" 's',
    SortedTrimNames "zremrangebylex" 'z',
    SortedPopMin "zpopmin" 'z',
    SortedPopMax "zpopmax" 'z',
    SortedUnionStore "zunionstore" 'z',
    SortedInterStore "zinterstore" 'z',
    SortedDiffStore "zdiffstore" 'z',
    SortedRangeStore "zrangestore" 'z',
    GeoRadiusStore "georadiusstore" 'z',
    GeoSearchStore "geosearchstore" 'z',
    PushLeft "lpush" 'l',
    PushRight "rpush" 'l',
    PopLeft "lpop" 'l',
    PopRight "rpop" 'l',
    ListInsert "linsert" 'l',
    ListSet "lset" 'l',
    ListRemove "lrem" 'l',
    ListTrim "ltrim" 'l',
    StreamAdd "xadd" 't',
    StreamAddTrimming "xadd" 't',
    StreamTrim "xtrim" 't',
    StreamDelete "xdel" 't',
    StreamSetId "xsetid" 't',
    GroupCreate "xgroup-create" 't',
    GroupSetId "xgroup-setid" 't',
    GroupDestroy "xgroup-destroy" 't',
    ConsumerCreate "xgroup-createconsumer" 't',
    ConsumerDelete "xgroup-delconsumer" 't',
}

impl Verb {
    pub fn of_set(expiry: Expiry) -> Self {
        if matches!(expiry, Expiry::After(_) | Expiry::At(_)) { Self::SetExpiring } else { Self::Set }
    }
}
