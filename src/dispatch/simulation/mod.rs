//! Drives the real planner, registry and claim code through seeded schedules of faults, and checks the guarantees.
//!
//! There is one thread. Races come about because any call to the disk or the scheduler may first let other
//! processes take whole steps. `QSWEEP_SIMULATION=FIRST..LAST` chooses the seeds.

mod checks;
mod disk;
mod events;
mod node;
mod queue;
mod scenarios;

use std::{cell::RefCell, collections::BTreeMap, sync::Arc};

use checks::{check_that_a_failed_listing_changes_nothing, check_the_record};
use disk::{Actor, Filesystem, Host};
use events::{happen, order, start_an_allocation, step_a_node};
use node::Node;
use queue::{Allocation, Queue, Stage};

use super::{Engine, Reach, order::Mode};
use crate::{
    model::{JobId, Millis, Outcome, Reason, Result},
    registry::{Disk, Effort, Registry, Site},
};

const LATENCY: Millis = 20_000;
/// Files show on other hosts within this time.
const LAG: Millis = 8000;

/// One time that a job really ran.
struct Run {
    job: JobId,
    actor: Actor,
    allocation: usize,
    is_running: bool,
    has_succeeded: bool,
    /// The length of its worker's journal with its end in it.
    recorded_at: Option<usize>,
}

struct World {
    rng: fastrand::Rng,
    now: Millis,
    disk: Filesystem,
    queue: Vec<Allocation>,
    runs: Vec<Run>,
    nodes: Vec<Node>,
    /// Clients that are between two polls of a wait.
    waiters: Vec<Engine>,
    actors: Actor,
    depth: u32,
    has_faults: bool,
    is_down: bool,
    has_accounting: bool,
    /// Listings leave out allocations that still run. No job is then tried again, so late records can be seen to count.
    has_ghosts: bool,
    queue_limit: u32,
    listings: BTreeMap<Actor, u32>,
    config: String,
    jobs: u32,
}

thread_local!(static WORLD: RefCell<Option<World>> = const { RefCell::new(None) });

fn with<T>(action: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(|world| action(world.as_mut().unwrap()))
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let has_ghosts = rng.u8(..8) == 0;
        let packing = rng.choice(["", "", "workers = 2", "workers = 8", "chunk = 3", "slots = 2"]).unwrap();
        let retries = if has_ghosts { 0 } else { rng.u8(..3) };
        Self {
            config: format!(
                "scheduler = 'slurm'\nunattended = false\nfs_latency = \
                    '{LATENCY}ms'\nmax_array = 6\nretries = {retries}\n{packing}"
            ),
            jobs: rng.u32(1..14),
            queue_limit: rng.choice([3, 100, 100]).unwrap(),
            has_accounting: rng.bool(),
            now: 1_000_000,
            disk: Filesystem::new(),
            queue: Vec::new(),
            runs: Vec::new(),
            nodes: Vec::new(),
            waiters: Vec::new(),
            listings: BTreeMap::new(),
            actors: 0,
            depth: 0,
            has_faults: true,
            is_down: false,
            has_ghosts,
            rng,
        }
    }

    fn strikes(&mut self, per_mille: u32) -> bool {
        self.has_faults && self.rng.u32(..1000) < per_mille
    }

    fn pick(&mut self, wanted: impl Fn(&Allocation, Millis) -> bool) -> Option<usize> {
        let fitting: Vec<_> = (0..self.queue.len()).filter(|&at| wanted(&self.queue[at], self.now)).collect();
        self.rng.choice(fitting)
    }

    /// Its processes die at once. A preempted one is requeued half the time.
    fn end_allocation(&mut self, at: usize, cause: Option<Outcome>, loses_writes: bool) {
        if let Stage::Running(actor) = self.queue[at].stage {
            self.disk.dead.insert(actor);
            let kept = self
                .disk
                .journals
                .get(&actor)
                .filter(|_| loses_writes)
                .map(|file| file.lock().unwrap().crash(self.now));
            for run in self.runs.iter_mut().filter(|run| run.actor == actor) {
                run.is_running = false;
                run.recorded_at = run.recorded_at.filter(|length| kept.is_none_or(|kept| *length <= kept));
            }
        }
        let allocation = &mut self.queue[at];
        let is_requeued = matches!(cause, Some(Outcome::Failed(Reason::Preempted | Reason::Node)))
            && allocation.hidden_since.is_none()
            && self.rng.bool();
        allocation.doom = None;
        allocation.restarts += 1;
        allocation.stage = if is_requeued { Stage::Queued } else { Stage::Ended(self.now, cause) };
        // Slurm holds a requeued job back for two minutes.
        allocation.starts_at = self.now + LAG;
    }
}

fn site(actor: Actor) -> Site {
    Site { disk: Disk(Arc::new(Host(actor))), root: "/registry".into(), is_local: actor.is_multiple_of(2) }
}

fn omniscient() -> Registry {
    Registry::at(site(0))
}

fn new_actor() -> Actor {
    with(|world| {
        world.actors += 1;
        world.actors
    })
}

fn client() -> Engine {
    let actor = new_actor();
    let mut engine = Engine::connected(site(actor), Arc::new(move |_| Box::new(Queue(Host(actor)))));
    engine.host = format!("login{}", actor % 2);
    engine.pid = actor;
    engine.is_alive = |pid| with(|world| !world.disk.dead.contains(&pid));
    engine
}

/// Lets a client do one thing, and exit. Any error is one that a user could meet.
fn once<T>(command: impl FnOnce(&mut Engine) -> Result<T>) -> Result<T> {
    let mut engine = client();
    let outcome = command(&mut engine);
    with(|world| world.disk.dead.insert(engine.pid));
    outcome
}

/// Lets everything run to its end without a fault.
fn let_settle() {
    let mut engine = client();
    for _ in 0..100 {
        while with(|world| !world.nodes.is_empty() || world.queue.iter().any(|a| a.stage == Stage::Queued)) {
            start_an_allocation();
            (0..4).for_each(|_| step_a_node());
            with(|world| world.now += 500);
        }
        let book = engine.advance().unwrap().book;
        if !book.has_work() && book.batches.values().all(|batch| batch.live.is_empty()) {
            return;
        }
        with(|world| world.now += LATENCY + 60_000);
    }
    panic!("the jobs never end");
}

fn play(seed: u64) -> usize {
    WORLD.set(Some(World::new(seed)));
    let _ = order(Mode::Submit);
    (0..with(|world| world.rng.u32(10..90))).for_each(|_| happen());
    with(|world| (world.has_faults, world.disk.full_until) = (false, 0));
    check_that_a_failed_listing_changes_nothing();
    order(Mode::Submit).unwrap();
    let_settle();
    check_the_record();
    order(Mode::Retry).unwrap();
    let_settle();
    // The second time removes what the first spared for readers on other hosts.
    for _ in 0..2 {
        once(|engine| engine.registry.compact(Effort::Thorough)).unwrap();
        with(|world| world.now += 3_600_000);
    }
    check_the_record();
    let mut registry = omniscient();
    let listings = with(|world| world.listings.len());
    let book = registry.view().unwrap().book;
    assert_eq!(book.standings.counts(&book.jobs()).to_string(), format!("{} done", with(|world| world.jobs)));
    assert_eq!(registry.check().unwrap(), Vec::<String>::new());
    once(|engine| engine.poll(Reach::Act)).unwrap();
    with(|world| {
        assert_eq!(world.listings.len(), listings, "guarantee 5: a listing with nothing live");
        assert!(world.disk.files().len() <= 8, "compaction left {:?}", world.disk.files());
        world.runs.len()
    })
}

#[test]
fn the_guarantees_hold_whatever_is_killed_when() {
    let chosen = std::env::var("QSWEEP_SIMULATION")
        .ok()
        .and_then(|text| text.split_once("..").map(|(a, b)| (a.parse().unwrap(), b.parse().unwrap())));
    let (first, last): (u64, u64) = chosen.unwrap_or((1, 1000));
    let half = |parity| {
        move || {
            (first..=last)
                .filter(|seed| seed % 2 == parity)
                .map(|seed| (seed, std::panic::catch_unwind(|| play(seed)).ok()))
                .collect::<Vec<_>>()
        }
    };
    let outcomes = [0, 1].map(|parity| std::thread::spawn(half(parity))).map(|thread| thread.join().unwrap()).concat();
    let failed: Vec<_> = outcomes.iter().filter(|(_, runs)| runs.is_none()).map(|(seed, _)| seed).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
    assert!(outcomes.iter().filter_map(|(_, runs)| *runs).sum::<usize>() >= outcomes.len(), "no job ever ran");
}
