//! The forms in which data comes out.

use parquet::{
    file::reader::{FileReader, SerializedFileReader},
    record::Field,
};
use serde_json::json;

use crate::support::{Project, mentions};

fn two_rows() -> Project {
    let project = Project::local();
    project.ok(r#"qsweep run --name demo --seed 0 -p 'a=x\,y,say "z"' -- echo '{"v": {{job.id}}.5}'"#);
    project
}

#[test]
fn each_format_holds_the_same_rows_and_a_file_goes_by_its_extension() {
    let project = two_rows();
    let csv = "job,a,v\n1,\"x,y\",1.5\n2,\"say \"\"z\"\"\",2.5\n";
    let jsonl = "{\"job\":1,\"a\":\"x,y\",\"v\":1.5}\n{\"job\":2,\"a\":\"say \\\"z\\\"\",\"v\":2.5}\n";
    assert_eq!(project.ok("qsweep results"), csv);
    assert_eq!(project.ok("qsweep results --format jsonl"), jsonl);
    assert_eq!(project.ok("qsweep results 1 --format tsv"), "job\ta\tv\n1\tx,y\t1.5\n");
    assert_eq!(project.json("qsweep results 1"), json!([{"job": 1, "a": "x,y", "v": 1.5}]));
    for format in ["csv", "tsv", "json", "jsonl"] {
        assert_eq!(project.ok(&format!("qsweep results -o out.{format}")), "");
        assert_eq!(project.read(&format!("out.{format}")), project.ok(&format!("qsweep results --format {format}")));
    }
    project.ok("qsweep results -o named.json --format csv");
    assert_eq!(project.read("named.json"), csv);
    project.refuses("qsweep results -o out.docx", &["out.docx", "--format"]);
}

#[test]
fn a_table_is_aligned_on_a_terminal() {
    let project = two_rows();
    let table = project.ok("qsweep results --format table");
    let lines: Vec<_> = table.lines().collect();
    assert_eq!(lines[0].find('a'), lines[lines.len() - 2].find("x,y"), "{table}");
    assert_eq!(lines[0].find('a'), lines[lines.len() - 1].find("say"), "{table}");
    assert_eq!(project.on_a_terminal("NO_COLOR=1 qsweep results"), table);
}

#[test]
fn status_in_json_counts_all_seven_states_for_the_whole_and_each_sweep() {
    let project = two_rows();
    let status = project.json("qsweep add --name later -p n=1..3 -- true && qsweep status");
    let states = |defined, done| json!({"defined": defined, "waiting": 0, "queued": 0, "running": 0, "done": done, "failed": 0, "cancelled": 0});
    assert_eq!((&status["total"], &status["states"]), (&json!(5), &states(3, 2)));
    let sweeps = status["sweeps"].as_array().unwrap().iter();
    let sweeps: Vec<_> = sweeps.map(|sweep| json!([sweep["name"], sweep["total"], sweep["states"]])).collect();
    assert_eq!(sweeps, [json!(["demo", 2, states(0, 2)]), json!(["later", 3, states(3, 0)])]);
}

#[test]
fn jobs_in_json_has_every_promised_field() {
    let job = two_rows().json("qsweep jobs 1")[0].take();
    let exact = json!({
        "job": 1, "sweep": "demo", "state": "done", "reason": null, "attempts": 1, "exit_code": 0,
        "params": {"a": "x,y"}, "rep": 1, "seed": 1, "tags": [],
    });
    exact.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(job.get(name), Some(value), "{name}"));
    assert!(["elapsed", "cpu_time", "peak_memory"].iter().all(|name| job[name].is_number()), "{job}");
    assert!(job["allocation"].is_string(), "{job}");
    assert!(nix::unistd::gethostname().unwrap().to_str().unwrap().starts_with(job["host"].as_str().unwrap()));
    for name in ["submitted", "started", "finished"] {
        job[name].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    }
}

#[test]
fn results_name_the_sweep_if_there_are_several_and_the_replicate_if_replicated() {
    let project = Project::local();
    project.ok("qsweep run --name a -p x=1 -- echo 5 && qsweep run --name b -p y=2 --reps 2 -- echo 6");
    assert_eq!(project.ok("qsweep results --sweep a"), "job,x,result\n1,1,5\n");
    assert_eq!(project.ok("qsweep results"), "job,sweep,x,y,rep,result\n1,a,1,,1,5\n2,b,,2,1,6\n3,b,,2,2,6\n");
}

#[test]
fn only_data_goes_to_stdout_and_quiet_silences_the_rest() {
    let project = Project::local();
    let output = project.exits(0, "qsweep run -p n=1,2 -- echo {{n}}").says(&["2 jobs", "local"]);
    assert_eq!(output.stdout, "job,n,result\n1,1,1\n2,2,2\n");
    assert!(!output.stderr.contains(['\r', '\x1b']), "a progress bar in a pipe: {:?}", output.stderr);
    for line in ["qsweep -q add -- true", "qsweep submit -q", "qsweep wait -q", "qsweep -q advance", "qsweep gc -q"] {
        let output = project.exits(0, line);
        assert_eq!(output.stdout + &output.stderr, "", "{line}");
    }
    project.exits(2, "qsweep -q show 99").says(&["99"]);
}

#[test]
fn colour_is_for_terminals_and_no_color_turns_it_off() {
    let project = two_rows();
    let lines = "qsweep status; qsweep show 99; qsweep --help; qsweep --nonsense; true";
    assert!(project.on_a_terminal(&format!("unset NO_COLOR; {lines}")).contains('\x1b'));
    assert!(!project.on_a_terminal(&format!("export NO_COLOR=1; {lines}")).contains('\x1b'));
    assert!(!project.ok(&format!("unset NO_COLOR; exec 2>&1; {lines}")).contains('\x1b'));
}

#[test]
fn a_closed_pipe_is_no_error() {
    let project = two_rows();
    let commands = [
        "results",
        "results 1 --raw",
        "results --format parquet",
        "jobs",
        "status",
        "show 1",
        "logs 1",
        "logs 1 -f",
        "grep v",
        "errors",
        "config",
        "template slurm",
        "completions bash",
        "--help",
        "submit --dry-run -- true",
        "run -- echo 1",
    ];
    for command in commands {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = project.command(&format!("qsweep -q {command}")).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stderr)), (Some(0), ""), "{command}");
    }
}

#[test]
fn output_that_cannot_be_written_is_a_failure_of_the_filesystem() {
    let project = two_rows();
    for command in ["results", "jobs", "status", "logs 1"] {
        project.exits(3, &format!("qsweep {command} > /dev/full")).says(&["No space left"]);
    }
}

#[test]
fn csv_guards_formulas_unless_told_to_be_exact() {
    let project = Project::local();
    project.ok("qsweep run -p 'v==1+1,@SUM(A1),+cmd|x,-O2,-1.5,--fast' -- true");
    assert_eq!(project.ok("qsweep results --columns v"), "v\n'=1+1\n'@SUM(A1)\n'+cmd|x\n-O2\n-1.5\n--fast\n");
    assert_eq!(project.ok("qsweep results --columns v --exact"), "v\n=1+1\n@SUM(A1)\n+cmd|x\n-O2\n-1.5\n--fast\n");
    assert_eq!(project.column("qsweep results 1", "v"), json!(["=1+1"]));
}

#[test]
fn control_characters_never_reach_a_terminal_table() {
    let project = Project::local();
    project.script(
        "job",
        r#"printf '%s\n' '{"text\u001b[2J": "v\u001b]0;x\u0007\u009b"}'; printf 'text\033[2J\a\n' >&2; exit $1"#,
    );
    project.exits(1, r"qsweep run -p code=0,1 -p p=$'text\e[2J' -- ./job {{code}}");
    for command in ["results", "jobs", "errors", "show 1", "show 2", "grep text"] {
        let shown = project.on_a_terminal(&format!("NO_COLOR=1 qsweep {command}"));
        mentions(&shown, &["text"]);
        assert!(!shown.contains(|c: char| c.is_control() && c != '\n'), "{command}: {shown:?}");
    }
}

#[test]
fn parquet_reads_back_with_the_right_types_and_gaps() {
    let project = Project::local();
    project.write("out-007", r#"{"loss": 0.5, "steps": 9007199254740993, "ok": true, "name": "naïve"}"#);
    project.write("out-012", r#"{"loss": 2, "steps": -1, "ok": false}"#);
    project.ok("qsweep run -p id=007,012 -p lr=1e-3 -o out.parquet -- cat out-{{id}}");
    let reader = SerializedFileReader::new(std::fs::File::open(project.dir.join("out.parquet")).unwrap()).unwrap();
    let rows: Vec<_> = reader.get_row_iter(None).unwrap().map(|row| row.unwrap().into_columns()).collect();
    let row = |job, id: &str, loss, steps, ok, name| {
        let names = ["job", "id", "lr", "loss", "steps", "ok", "name"].map(String::from);
        let (id, lr) = (Field::Str(id.into()), Field::Double(0.001));
        let cells = [Field::Long(job), id, lr, Field::Double(loss), Field::Long(steps), Field::Bool(ok), name];
        names.into_iter().zip(cells).collect::<Vec<_>>()
    };
    let first = row(1, "007", 0.5, 9007199254740993, true, Field::Str("naïve".into()));
    assert_eq!(rows, [first, row(2, "012", 2.0, -1, false, Field::Null)]);
}
