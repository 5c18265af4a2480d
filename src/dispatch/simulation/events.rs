//! What happens in the world, by the roll of a die.

use super::{LATENCY, World, client, disk::Actor, new_actor, node::Node, once, queue::Stage, with};
use crate::{
    config::Layer,
    dispatch::{
        Reach,
        caller::Caller,
        order::{Mode, Wish},
    },
    model::{Command, Outcome, Ranges, Reason, Result},
    registry::Effort,
    sweep::{Definition, Source, Sources},
};

pub(super) fn order(mode: Mode) -> Result<()> {
    let (config, jobs) = with(|world| (world.config.clone(), world.jobs));
    let files = vec![Layer::file("simulation", config)];
    let flags = Layer::flags(&Default::default());
    let caller = Caller {
        files,
        names_a_file: false,
        flags,
        env: Default::default(),
        dir: "/".into(),
        umask: 0,
        worker: || Ok(b"worker".into()),
    };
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

pub(super) fn start_an_allocation() {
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

pub(super) fn step_a_node() {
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
pub(super) fn happen() {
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
pub(super) fn meddle(actor: Actor) {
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
