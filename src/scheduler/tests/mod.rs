//! Each dialect on the replies recorded in `tests/transcripts/`. LSF has none, so its replies follow IBM's manual.

mod listing;
mod mangled;
mod submitting;

use super::{
    Listed, Status,
    dialect::{Dialect, Listing, dialect},
    runner::{Call, End, Reply},
};
use crate::config::{Kind, Settings};

const RECORDED: [Kind; 5] = [Kind::Slurm, Kind::Sge, Kind::Openlava, Kind::Torque, Kind::Pbspro];

fn reply(exit: i32, stdout: &str, stderr: &str) -> Reply {
    Reply { program: "command".into(), end: End::Exit(exit), stdout: stdout.into(), stderr: stderr.into() }
}

struct Record {
    case: String,
    argv: Vec<String>,
    reply: Reply,
}

fn transcript(kind: Kind) -> Vec<Record> {
    let path = format!("{}/tests/transcripts/{kind}.jsonl", env!("CARGO_MANIFEST_DIR"));
    let read = |line: &str| {
        let record: serde_json::Value = serde_json::from_str(line).unwrap();
        let text = |key: &str| record[key].as_str().unwrap();
        let end = record["exit"].as_i64().map_or(End::Killed, |code| End::Exit(code as i32));
        let argv = serde_json::from_value(record["argv"].clone()).unwrap();
        Record { case: text("case").into(), argv, reply: Reply { end, ..reply(0, text("stdout"), text("stderr")) } }
    };
    std::fs::read_to_string(path).unwrap().lines().map(read).collect()
}

/// The first reply of a case to a command line that has this word.
#[track_caller]
fn recorded(kind: Kind, case: &str, word: &str) -> Reply {
    let is_it = |record: &Record| record.case == case && record.argv.iter().any(|found| found == word);
    transcript(kind).into_iter().find(is_it).unwrap_or_else(|| panic!("{kind} has no {case} with {word}")).reply
}

/// For the user who made the recordings.
fn speaker(kind: Kind) -> Box<dyn Dialect> {
    dialect(kind, &Settings::default(), "pbsuser", None)
}

/// What a dialect makes of this reply to its listing command.
fn list(kind: Kind, listing: &Reply) -> Listing {
    let answer = |call: Call| if call.argv[0] == "qselect" { reply(0, "1.vm\n", "") } else { listing.clone() };
    speaker(kind).list(&answer)
}

/// Each row as its id, its indices and its status.
fn brief(rows: &[Listed]) -> Vec<String> {
    let status = |status: &Status| match status {
        Status::Queued(_) => "queued",
        Status::Stuck(_) => "stuck",
        Status::Running => "running",
        Status::Ended(cause) => cause.map_or("ended", |cause| cause.name()),
    };
    let indices = |row: &Listed| row.indices.as_ref().map(|indices| format!(" {indices}")).unwrap_or_default();
    rows.iter().map(|row| format!("{}{} {}", row.id, indices(row), status(&row.status))).collect()
}
