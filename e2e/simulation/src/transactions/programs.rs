//! What the clients run: transfers among accounts, and reads of and appends to lists.

use bytes::Bytes;
use larder_member::{CoordinatorIo, End, Name, Transaction};
use larder_partition::{Command, Operation, transactions::Age};
use larder_values::list::{End as Side, ListCommand};
use larder_values::{Expiry, Failure, Reply, integer};

use super::{coordinator_io::Desk, cycles::Access};
use crate::clients::CACHE;

pub const LISTS: usize = 5;
const ACCOUNTS: usize = 5;
/// The first list's elements are this long, so that it grows too large to be copied to a coordinator.
const LONG: usize = 300;

#[derive(Clone, Debug)]
pub enum Program {
    /// Each list is read, or has the number appended. With `in_steps` it is known only when its turn has come.
    Lists {
        steps: Vec<(usize, Option<u64>)>,
        in_steps: bool,
    },
    /// One such step, in no transaction.
    Plain(usize, Option<u64>),
    /// It reads both balances and writes new ones, or with `is_blind` only adds.
    Transfer {
        accounts: [usize; 2],
        amount: i64,
        is_blind: bool,
    },
    Audit,
}

pub enum Found {
    Lists(Vec<Access>),
    Sum(i64),
    Nothing,
}

/// Some of each kind are under the prefix of the region that some runs create and delete.
fn name(kind: &str, number: usize) -> Name {
    (CACHE, format!("r{}:{kind}{number}", number % 3).into())
}

pub fn operation((list, number): (usize, Option<u64>)) -> Operation {
    let element = |number| Bytes::from(format!("{number:00$}", if list == 0 { LONG } else { 0 }));
    let push = |number| ListCommand::Push { end: Side::Right, elements: vec![element(number)], if_there: false };
    Operation { key: name("list", list).1, command: Command::List(number.map_or(ListCommand::Range(0, -1), push)) }
}

/// An append that was refused by itself is left out.
pub fn access((list, number): (usize, Option<u64>), reply: &Reply) -> Option<Access> {
    let parse = |element: &Bytes| str::from_utf8(element).ok()?.parse().ok();
    match (number, reply) {
        (_, Reply::Failed(_)) => None,
        (Some(number), _) => Some(Access::Append(list, number)),
        (None, Reply::Values(all)) => Some(Access::Read(list, all.iter().flatten().filter_map(parse).collect())),
        (None, other) => panic!("{other:?} answers a read of a list"),
    }
}

fn balance(reply: &Reply) -> i64 {
    if let Reply::Value(Some(text)) = reply { integer(text).expect("it is a number") } else { 0 }
}

impl Program {
    /// `count` numbers the appends.
    pub fn random(rng: &mut fastrand::Rng, count: &mut u64) -> Self {
        let mut step = |rng: &mut fastrand::Rng| {
            *count += 1;
            (rng.usize(..LISTS), rng.bool().then_some(*count))
        };
        let from = rng.usize(..ACCOUNTS);
        let accounts = [from, (from + rng.usize(1..ACCOUNTS)) % ACCOUNTS];
        match rng.u8(..10) {
            0..4 => Self::Lists { steps: (0..rng.usize(2..=4)).map(|_| step(rng)).collect(), in_steps: rng.bool() },
            4..7 => {
                let (list, number) = step(rng);
                Self::Plain(list, number.filter(|_| rng.bool()))
            }
            7 | 8 => Self::Transfer { accounts, amount: rng.i64(1..1000), is_blind: rng.bool() },
            _ => Self::Audit,
        }
    }

    /// The appends that it may make.
    pub fn appends(&self) -> Vec<Access> {
        let steps = match self {
            Self::Lists { steps, .. } => steps.clone(),
            Self::Plain(list, number) => vec![(*list, *number)],
            _ => Vec::new(),
        };
        steps.into_iter().filter_map(|(list, number)| Some(Access::Append(list, number?))).collect()
    }

    pub async fn run(self, mut desk: Desk, age: Age) -> Result<Found, Failure> {
        if let Self::Plain(list, number) = self {
            let pending = desk.start(vec![(CACHE, operation((list, number)))]).await[0];
            return match desk.reply(pending).await {
                // Its twin, sent again after a link was reset, may have found the store well.
                Reply::Failed(Failure::Store(_)) => Err(Failure::TimedOut),
                Reply::Failed(failure) => Err(failure),
                reply => Ok(Found::Lists(access((list, number), &reply).into_iter().collect())),
            };
        }
        let is_read = matches!(self, Self::Audit | Self::Lists { .. }) && self.appends().is_empty();
        let mut transaction = Transaction::new(desk, age, is_read);
        loop {
            match self.attempt(&mut transaction).await? {
                (End::Committed(_), found) => return Ok(found),
                (end, _) => assert_eq!(end, End::Again),
            }
        }
    }

    async fn attempt(&self, transaction: &mut Transaction<Desk>) -> Result<(End, Found), Failure> {
        let on = |number: usize, command| (CACHE, Operation { key: name("account", number).1, command });
        let lists = |steps: &[_], replies: Vec<Reply>| {
            Found::Lists(steps.iter().zip(&replies).filter_map(|(&step, reply)| access(step, reply)).collect())
        };
        match *self {
            Self::Lists { ref steps, in_steps: false } => {
                let operations = Vec::from_iter(steps.iter().map(|&step| (CACHE, operation(step))));
                transaction.run_at_once(&operations, &[]).await.map(|(end, replies)| (end, lists(steps, replies)))
            }
            Self::Lists { ref steps, .. } => {
                let mut replies = Vec::new();
                transaction.begin(&[], &[]).await;
                for &step in steps {
                    replies.push(transaction.run(CACHE, operation(step)).await);
                }
                Ok((transaction.finish().await?, lists(steps, replies)))
            }
            Self::Transfer { accounts: [from, to], amount, is_blind: true } => {
                let operations = [on(from, Command::Increment(-amount)), on(to, Command::Increment(amount))];
                Ok((transaction.run_at_once(&operations, &[]).await?.0, Found::Nothing))
            }
            Self::Transfer { accounts, amount, .. } => {
                transaction.begin(&accounts.map(|number| name("account", number)), &[]).await;
                for (number, by) in accounts.into_iter().zip([-amount, amount]) {
                    let old = balance(&transaction.run(CACHE, on(number, Command::Get).1).await);
                    transaction
                        .run(CACHE, on(number, Command::put((old + by).to_string().into(), Expiry::Default)).1)
                        .await;
                }
                Ok((transaction.finish().await?, Found::Nothing))
            }
            _ => {
                let operations = Vec::from_iter((0..ACCOUNTS).map(|number| on(number, Command::Get)));
                let (end, replies) = transaction.run_at_once(&operations, &[]).await?;
                Ok((end, Found::Sum(replies.iter().map(balance).sum())))
            }
        }
    }
}
