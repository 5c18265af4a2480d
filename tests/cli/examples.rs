//! Each example gives values that are known from elsewhere.

use std::{f64::consts::PI, process::Command};

use serde_json::{Value, json};

use crate::support::Project;

const RUN: &str = "qsweep run --file sweep.toml";

/// A copy of `examples/NAME`.
pub fn example(name: &str) -> Project {
    let mut project = Project::local();
    project.env.push(("EXAMPLE".into(), format!("{}/examples/{name}", env!("CARGO_MANIFEST_DIR"))));
    project.ok(r#"cp -r "$EXAMPLE"/* ."#);
    project
}

fn rows(table: &Value) -> &[Value] {
    table.as_array().unwrap()
}

#[test]
fn the_monte_carlo_sweep_is_within_four_standard_errors_of_pi() {
    let table = example("pi").json(RUN);
    assert_eq!(rows(&table).len(), 6);
    for row in rows(&table) {
        let standard_error = (PI * (4.0 - PI) / row["n"].as_f64().unwrap()).sqrt();
        assert!((row["pi"].as_f64().unwrap() - PI).abs() < 4.0 * standard_error, "{row}");
    }
    assert_ne!(table[0]["hits"], table[1]["hits"], "replicates have their own seeds");
}

#[test]
fn the_table_sweep_gives_each_loans_payment() {
    let payments = example("table").ok(&format!("{RUN} --columns loan,payment"));
    assert_eq!(payments, "loan,payment\n007,1199.10\n012,888.49\n031,1000.00\n");
}

#[test]
fn the_file_sweep_counts_as_wc_does() {
    let project = example("files");
    let table = project.json(RUN);
    assert_eq!(rows(&table).len(), 3);
    for row in rows(&table) {
        let counted = project.ok(&format!("wc -lw < {}", row["file"]));
        assert_eq!(
            counted.split_whitespace().collect::<Vec<_>>(),
            [row["lines"].to_string(), row["words"].to_string()]
        );
    }
}

#[test]
fn the_experiment_runs_ninety_jobs_on_ten_instances() {
    let project = example("experiment");
    project.ok(r#"echo 'echo "$1 $2" >> made' >> sample.sh"#);
    assert_eq!(
        project.ok(&format!("{RUN} --group-by algorithm,ratio --columns tests")),
        "algorithm,ratio,count,tests_mean\nknn,0.67,30,33\nknn,0.9,30,10\nridge,0.67,15,33\nridge,0.9,15,10\n"
    );
    let instances = ["0.67", "0.9"].map(|ratio| (42..47).map(|seed| format!("{ratio} {seed}\n")).collect::<String>());
    assert_eq!(project.ok("LC_ALL=C sort made"), instances.concat());

    // Least squares leaves only the noise, which is uniform over a width of 1.
    let fits = project.json("qsweep results --where 'penalty == 0' --agg mean");
    assert!((fits[0]["rmse_mean"].as_f64().unwrap() - (1.0f64 / 12.0).sqrt()).abs() < 0.04, "{fits}");
    // One neighbour has nothing to be weighed against, so both weightings agree if they see the same instances.
    let errors =
        |weights| project.ok(&format!("qsweep results --where 'k == 1 and weights == {weights:?}' --columns rmse"));
    assert_eq!(errors("uniform"), errors("distance"));
}

#[test]
fn the_chain_finds_the_primes_below_ten_thousand() {
    assert_eq!(example("chain").json(RUN), json!([{"job": 9, "total": 1229, "widest": 36}]));
}

/// The path of a Rust example. `cargo test --test cli` does not build those by itself.
fn built(name: &str) -> Value {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--locked", "--message-format=json", "--example", name]);
    let output = cargo.args((!cfg!(debug_assertions)).then_some("--release")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    messages.map(|message| message.unwrap()["executable"].take()).find(Value::is_string).unwrap()
}

#[test]
fn the_mapped_function_estimates_pi_where_the_configuration_says() {
    let project = Project::with("scheduler = 'local'\nhooks.after_submit = 'touch configured'");
    let estimate: f64 = project.ok(&built("map_pi").to_string()).trim().parse().unwrap();
    assert!((estimate - PI).abs() < 0.005, "{estimate}");
    assert_eq!(project.count("done"), 8);
    assert!(project.has("configured"));
}
