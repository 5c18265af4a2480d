//! Drives the real planner, registry and claim code through seeded schedules of faults, and checks the guarantees.
//!
//! There is one thread. Races come about because any call to the disk or the scheduler may first let other
//! processes take whole steps. `QSWEEP_SIMULATION=FIRST..LAST` chooses the seeds.

mod disk;
mod node;
mod queue;

use std::{cell::RefCell, collections::BTreeMap, sync::Arc};

use disk::{Actor, Filesystem, Host};
use node::Node;
use queue::{Allocation, Queue, Stage};

use super::{
    Engine, Reach,
    caller::Caller,
    order::{Mode, Wish},
};
use crate::{
    config::Layer,
    model::{Command, JobId, Millis, Outcome, Ranges, Reason, State},
    query::{Depth, Rows},
    registry::{Disk, Effort, Registry, Site, work::Phase},
    sweep::{Definition, Source, Sources},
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
        let (has_ghosts, packing) =
            (rng.u8(..8) == 0, rng.choice(["", "", "workers = 2", "workers = 8", "chunk = 3", "slots = 2"]).unwrap());
        let retries = if has_ghosts { 0 } else { rng.u8(..3) };
        Self {
            config: format!(
                "scheduler = 'slurm'\nunattended = false\nfs_latency = '{LATENCY}ms'\nmax_array = 6\nretries = {retries}\n{packing}"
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
                (run.is_running, run.recorded_at) =
                    (false, run.recorded_at.filter(|length| kept.is_none_or(|kept| *length <= kept)));
            }
        }
        let allocation = &mut self.queue[at];
        let is_requeued = matches!(cause, Some(Outcome::Failed(Reason::Preempted | Reason::Node)))
            && allocation.hidden_since.is_none()
            && self.rng.bool();
        (allocation.doom, allocation.restarts) = (None, allocation.restarts + 1);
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
    (engine.host, engine.pid) = (format!("login{}", actor % 2), actor);
    engine.is_alive = |pid| with(|world| !world.disk.dead.contains(&pid));
    engine
}

/// Lets a client do one thing, and exit. Any error is one that a user could meet.
fn once<T>(command: impl FnOnce(&mut Engine) -> crate::Result<T>) -> crate::Result<T> {
    let mut engine = client();
    let outcome = command(&mut engine);
    with(|world| world.disk.dead.insert(engine.pid));
    outcome
}

fn order(mode: Mode) -> crate::Result<()> {
    let (config, jobs) = with(|world| (world.config.clone(), world.jobs));
    let (files, flags) = (vec![Layer::file("simulation", config)], Layer::flags(&Default::default()));
    let caller =
        Caller { files, flags, env: Default::default(), dir: "/".into(), umask: 0, worker: || Ok(b"worker".into()) };
    let sources = Sources { list: vec![Source::param(&format!("n=1..{jobs}"))?], ..Sources::default() };
    let definition =
        Definition { command: Some(Command::Shell("work {{n}}".into())), sources, ..Definition::default() };
    let wish = Wish {
        definitions: (mode == Mode::Submit).then_some(definition).into_iter().collect(),
        mode,
        skip_failed: true,
        ..Wish::default()
    };
    once(|engine| engine.place(&caller, &wish).and_then(|_| engine.advance()).map(drop))
}

fn poll() {
    let mut engine = with(|world| world.waiters.pop()).unwrap_or_else(client);
    let reach = with(|world| {
        world.listings.remove(&engine.pid);
        if world.rng.u8(..4) == 0 { Reach::Observe } else { Reach::Act }
    });
    let _ = engine.poll(reach);
    assert!(
        with(|world| world.listings.get(&engine.pid).is_none_or(|&count| count <= 1)),
        "guarantee 5: several listings in one poll"
    );
    with(|world| world.waiters.extend((!world.disk.dead.contains(&engine.pid)).then_some(engine)));
}

fn start_an_allocation() {
    if let Some(at) =
        with(|world| world.pick(|allocation, now| allocation.stage == Stage::Queued && allocation.starts_at <= now))
    {
        let actor = new_actor();
        let node = Node::new(actor, at);
        with(|world| {
            world.queue[at].stage = Stage::Running(actor);
            world.nodes.push(node);
        });
    }
}

fn step_a_node() {
    let node =
        with(|world| (!world.nodes.is_empty()).then(|| world.nodes.swap_remove(world.rng.usize(..world.nodes.len()))));
    if let Some(mut node) = node
        && node.step()
    {
        with(|world| world.nodes.push(node));
    }
}

fn strike_an_allocation(world: &mut World) {
    let Some(at) = world.pick(|allocation, _| {
        matches!(allocation.stage, Stage::Running(_)) || allocation.stage == Stage::Queued && allocation.id % 4 == 0
    }) else {
        return;
    };
    let failed = |reason| Some(Outcome::Failed(reason));
    match world.rng.u8(..6) {
        _ if world.queue[at].stage == Stage::Queued => world.end_allocation(at, Some(Outcome::Cancelled), false),
        0..3 if world.has_ghosts => _ = world.queue[at].hidden_since.get_or_insert(world.now),
        0 => world.end_allocation(at, None, false),
        1 => world.end_allocation(at, failed(Reason::Node), true),
        2 => world.end_allocation(at, failed(Reason::Memory), false),
        3 => world.queue[at].doom = Some(Outcome::Cancelled),
        _ => {
            world.queue[at].doom =
                failed(*world.rng.choice(&[Reason::Timeout, Reason::Preempted, Reason::Preempted]).unwrap())
        }
    }
}

/// Something happens.
fn happen() {
    let (roll, has_ghosts, jobs) = with(|world| (world.rng.u8(..100), world.has_ghosts, world.jobs));
    match roll {
        0..52 => (0..2).for_each(|_| step_a_node()),
        52..66 => start_an_allocation(),
        66..76 => poll(),
        76..83 => with(strike_an_allocation),
        83..89 => with(|world| world.now += world.rng.u64(..2 * LATENCY)),
        89..92 => drop(order(Mode::Submit)),
        92..95 if !has_ghosts => drop(order(Mode::Retry)),
        95..97 if !has_ghosts => {
            let victims: Ranges = with(|world| (0..2).map(|_| world.rng.u32(1..=jobs)).collect());
            drop(once(|engine| engine.kill(|_| Ok(victims.clone())).and_then(|_| engine.advance())));
        }
        97..99 if !has_ghosts => drop(once(|engine| engine.registry.compact(Effort::Thorough))),
        99 => with(|world| world.disk.full_until = world.now + world.rng.u64(..10_000)),
        _ => {}
    }
}

/// Called before each of an actor's calls to the disk or the scheduler.
fn meddle(actor: Actor) {
    let (is_killed, overtakers) = with(|world| {
        let may_nest = world.depth < 2 && !world.disk.dead.contains(&actor);
        let overtakers = if may_nest && world.strikes(4) { world.rng.choice([1, 1, 1, 2, 3, 15]).unwrap() } else { 0 };
        (world.strikes(1), overtakers)
    });
    with(|world| {
        world.depth += 1;
        if is_killed {
            match world.queue.iter().position(|allocation| allocation.stage == Stage::Running(actor)) {
                Some(at) => world.end_allocation(at, None, false),
                None => _ = world.disk.dead.insert(actor),
            }
        }
    });
    (0..overtakers).for_each(|_| happen());
    with(|world| world.depth -= 1);
}

/// With the scheduler down, a step settles no worker that has not itself said that it is through.
fn check_that_a_failed_listing_changes_nothing() {
    let unsettled = || {
        let book = omniscient().view().unwrap().book;
        let is_open = |worker: &&crate::registry::work::Worker| {
            worker.phase == Phase::Live && !(worker.exited && worker.signal.is_none())
        };
        (
            book.workers.values().filter(is_open).count(),
            book.standings.find(|standing| standing.reason == Some(Reason::Lost)),
        )
    };
    with(|world| (world.is_down, world.now) = (true, world.now + 3 * LATENCY));
    let before = unsettled();
    for _ in 0..2 {
        once(|engine| engine.poll(Reach::Observe)).unwrap();
        with(|world| world.now += 3 * LATENCY);
    }
    assert_eq!(before, unsettled(), "guarantee 3: a failed listing changed a state");
    with(|world| world.is_down = false);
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

fn check_the_record() {
    let view = omniscient().view().unwrap();
    let mut rows = Rows::new(&view).unwrap();
    for job in view.book.jobs().iter() {
        let (row, attempts) = (rows.get(job, Depth::Result).unwrap(), rows.history.all(job).unwrap());
        with(|world| {
            let run = String::from_utf8_lossy(&row.raw).parse::<usize>().ok().map(|run| &world.runs[run]);
            let is_its_own = run.is_some_and(|run| run.job == job && run.has_succeeded);
            assert!(
                row.standing.state != State::Done || is_its_own,
                "guarantee 3: job {job} is done without its own record"
            );
            let is_on_record = |run: &&Run| run.job == job && run.has_succeeded && run.recorded_at.is_some();
            // A ghost's result counts only for a job that was lost with it, and not for one that has been sent again.
            let counts = |run: &Run| {
                world.queue[run.allocation].hidden_since.is_none()
                    || (row.standing.reason == Some(Reason::Lost)
                        && attempts.len() == 1
                        && attempts[0].element == Some(world.queue[run.allocation].element))
            };
            assert!(
                row.standing.state == State::Done || !world.runs.iter().filter(is_on_record).any(counts),
                "guarantee 4: the result of job {job} is lost"
            );
            for attempt in attempts
                .iter()
                .filter(|attempt| attempt.outcome == Outcome::Failed(Reason::Lost) && attempt.started.is_some())
            {
                let gone_since = |allocation: &Allocation| {
                    allocation.hidden_since.or(if let Stage::Ended(at, _) = allocation.stage { Some(at) } else { None })
                };
                let gone = world
                    .queue
                    .iter()
                    .filter(|allocation| Some(allocation.element) == attempt.element)
                    .filter_map(gone_since)
                    .min();
                assert!(
                    gone.is_some_and(|gone| attempt.finished >= Some(gone + LATENCY)),
                    "guarantee 4: job {job} was lost too early"
                );
            }
        });
    }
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
    let (mut registry, listings) = (omniscient(), with(|world| world.listings.len()));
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
