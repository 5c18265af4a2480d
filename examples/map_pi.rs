//! Estimates pi by mapping a Rust function over eight seeds.
//!
//! The configuration files say where the jobs run: `scheduler = "local"` or `"slurm"` in `./qsweep.toml`, for one.
//! Run it with `cargo run --example map_pi`, from a directory that the nodes can see.

use qsweep::{Function, Options, Registry};

const POINTS: u64 = 250_000;

/// How many of some random points in the unit square lie in the unit circle.
static HITS: Function<(u64, u64), u64> = Function::new("hits", |(seed, points)| {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..points).filter(|_| rng.f64().hypot(rng.f64()) <= 1.0).count() as u64
});

async fn estimate() -> qsweep::Result<f64> {
    let registry = Registry::open(".qsweep").await?;
    let inputs = (1..=8).map(|seed| (seed, POINTS));
    let hits = registry.map(&HITS, inputs, &Options::new().resource("time", "5m")).await?.results().await?;
    Ok(4.0 * hits.iter().sum::<u64>() as f64 / (POINTS * hits.len() as u64) as f64)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // In a job, this runs the function and never returns.
    qsweep::serve(&[&HITS]);
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    println!("{:.4}", runtime.block_on(estimate())?);
    Ok(())
}
