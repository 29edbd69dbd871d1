//! Asks other members questions, and handles the notes that they send.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use larder_placement::MemberId;
use parking_lot::Mutex;
use tokio::{sync::mpsc, time::timeout};

use super::{
    answers::answer,
    entries,
    notes::{Counts, Note, Question, RegistryQuestion},
    stores::Stores,
};
use crate::core::Core;

/// A member that takes longer is left out of the result.
const PATIENCE: Duration = Duration::from_secs(1);
/// What a question takes for each peer, besides its payload.
const QUESTION_BYTES: usize = 128;

/// The members' answers to one question, with the numbers of equal names added up.
pub type Sums = HashMap<Bytes, u64>;

pub struct Broadcast {
    core: Arc<Core>,
    asked: Mutex<Asked>,
}

#[derive(Default)]
struct Asked {
    next_number: u64,
    /// By the number of the first question of each batch. An answer is sent with its question's place in the batch.
    askers: BTreeMap<u64, mpsc::Sender<(usize, Counts)>>,
}

fn add(sums: &mut Sums, counts: Counts) {
    for (name, count) in counts {
        let sum = sums.entry(name).or_default();
        *sum = sum.saturating_add(count);
    }
}

impl Broadcast {
    pub fn new(core: Arc<Core>) -> Self {
        Self { core, asked: Mutex::default() }
    }

    /// Asks every live member, this one too.
    pub async fn ask_all(&self, question: Question) -> Sums {
        self.ask_all_each(vec![question]).await.swap_remove(0)
    }

    /// The same for several questions, which each member answers in order.
    pub async fn ask_all_each(&self, questions: Vec<Question>) -> Vec<Sums> {
        let map = self.core.map();
        let peers = map.members.iter().filter(|member| member.is_live() && member.id != self.core.id());
        let peers = Vec::from_iter(peers.map(|member| member.id));
        drop(map);
        let mut all = vec![Sums::new(); questions.len()];
        for (question, sums) in questions.iter().zip(&mut all) {
            add(sums, answer(&self.core, question.clone()).await);
        }
        self.ask_peers(&peers, questions, &mut all).await;
        all
    }

    pub async fn ask_peer(&self, peer: MemberId, question: Question) -> Sums {
        let mut sums = Sums::new();
        self.ask_peers(&[peer], vec![question], std::slice::from_mut(&mut sums)).await;
        sums
    }

    /// Adds the answers to each question to its place in `all`.
    async fn ask_peers(&self, peers: &[MemberId], questions: Vec<Question>, all: &mut [Sums]) {
        let expected = peers.len() * questions.len();
        if expected == 0 {
            return;
        }
        let bytes: usize = questions.iter().map(|question| QUESTION_BYTES + question.size()).sum();
        let _room = self.core.memory.operations.take(bytes * peers.len()).await;
        let (sender, mut answers) = mpsc::channel(expected);
        let first = {
            let mut asked = self.asked.lock();
            let first = asked.next_number;
            asked.next_number += questions.len() as u64;
            asked.askers.insert(first, sender);
            first
        };
        let messages = Vec::from_iter((first..).zip(questions).map(|(number, it)| Note::Ask(number, it).encode()));
        self.core.send(peers.iter().flat_map(|&peer| messages.iter().map(move |message| (peer, message))));
        drop(messages);
        let gather = async {
            let mut missing = expected;
            while missing > 0
                && let Some((place, counts)) = answers.recv().await
            {
                // A late answer to another batch has a place beyond this one's.
                if let Some(sums) = all.get_mut(place) {
                    add(sums, counts);
                    missing -= 1;
                }
            }
        };
        _ = timeout(PATIENCE, gather).await;
        self.asked.lock().askers.remove(&first);
    }

    /// Handles peers' notes in the order in which they came, for as long as the process runs.
    pub async fn run(self: Arc<Self>, stores: Arc<Stores>) {
        let notes = &self.core.outputs.peer_notes;
        loop {
            notes.filled().await;
            let mut answers = Vec::new();
            for (from, bytes) in notes.take() {
                match postcard::from_bytes(&bytes) {
                    Ok(Note::Ask(number, question)) if takes_long(&question) => {
                        let core = self.core.clone();
                        tokio::spawn(
                            async move { Note::Answer(number, answer(&core, question).await).send(&core, from) },
                        );
                    }
                    Ok(Note::Ask(number, question)) => {
                        answers.push((from, Note::Answer(number, answer(&self.core, question).await).encode()));
                    }
                    Ok(Note::Answer(number, counts)) => self.handle_answer(number, counts),
                    Ok(Note::Stores(note)) => _ = tokio::spawn(stores.clone().handle_note(from, note)),
                    Err(_) => {}
                }
            }
            if !answers.is_empty() {
                self.core.send(answers.iter().map(|(to, message)| (*to, message)));
            }
        }
    }

    fn handle_answer(&self, number: u64, counts: Counts) {
        if let Some((first, asker)) = self.asked.lock().askers.range(..=number).next_back() {
            _ = asker.try_send(((number - first) as usize, counts));
        }
    }
}

fn takes_long(question: &Question) -> bool {
    matches!(question, Question::Registry(RegistryQuestion::Put(entry)) if entries::runs_lua(entry))
}
