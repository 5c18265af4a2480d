use fastrand::Rng;

use super::{RECORDED, list, recorded, reply, speaker, transcript};
use crate::{
    config::{Kind, Kind::*, Settings},
    model::Token,
    scheduler::{
        cause_in_log,
        cluster::judge,
        detect::identify,
        runner::{End, Reply},
    },
};

const NAME: &str = "sweep.qs0123456789abn1";

/// Cuts, drops, repeats or inserts a stretch, or replaces one character throughout.
fn mangle(text: &str, rng: &mut Rng) -> String {
    let chars: Vec<char> = text.chars().collect();
    let from = rng.usize(..=chars.len());
    let to = rng.usize(from..=chars.len().min(from + 40));
    let [head, middle, tail] = [&chars[..from], &chars[from..to], &chars[to..]].map(String::from_iter);
    let noise = ["", "\n", " ", "|", "^", "<", ">", "[", "]", "-", "é", "\0", "99999999999999999999", "1-4294967295"];
    let noise = rng.choice(noise).unwrap();
    match rng.u8(..5) {
        0 => head,
        1 => head + &tail,
        2 => head + &middle + &middle + &tail,
        3 => head + noise + &middle + &tail,
        _ => chars.get(from).map_or(head, |&one| text.replace(one, noise)),
    }
}

#[test]
fn no_mangled_reply_makes_a_dialect_panic() {
    let mut rng = Rng::with_seed(1);
    for kind in RECORDED {
        let speakers = if kind == Openlava { vec![speaker(kind), speaker(Lsf)] } else { vec![speaker(kind)] };
        for record in transcript(kind).iter().cycle().take(1500) {
            let stdout = (0..rng.u8(1..4)).fold(record.reply.stdout.clone(), |text, _| mangle(&text, &mut rng));
            let said = reply(0, &stdout, &mangle(&record.reply.stderr, &mut rng));
            let _ = (identify(&said), cause_in_log(kind, &stdout), list(kind, &said));
            for dialect in &speakers {
                judge(&**dialect, &Settings::default(), &said);
                let _ = dialect.list(&|_| said.clone());
                dialect.explain(&|_| said.clone(), &["1".into()], &|_| false);
                dialect.survey(&|_| said.clone());
            }
        }
    }
}

/// Good listings, each of one running job that has qsweep's kind of name.
fn listings() -> [(Kind, String); 6] {
    let renamed = |kind, case, word, before: &str| {
        let text = recorded(kind, case, word).stdout;
        let start = text.find(before).unwrap() + before.len();
        (kind, format!("{}{NAME}{}", &text[..start], &text[start + text[start..].find(['<', '\n']).unwrap()..]))
    };
    [
        (Slurm, format!("ARRAY_JOB_ID|ARRAY_TASK_ID|STATE|REASON|NAME\n4|2|RUNNING|None|{NAME}\n")),
        (Lsf, format!("4^2^RUN^{NAME}[2]\n")),
        (Openlava, recorded(Openlava, "list-array-element", "-w").stdout.replace("lim", NAME)),
        renamed(Sge, "state/suspended-xml", "-xml", "<JB_name>"),
        renamed(Torque, "list-machine-running", "-x", "<Job_Name>"),
        renamed(Pbspro, "list-full-wrapped", "-f", "Job_Name = "),
    ]
}

#[test]
fn a_mangled_listing_that_still_names_a_job_never_passes_for_an_empty_one() {
    let mut rng = Rng::with_seed(2);
    for (kind, good) in listings() {
        assert!(list(kind, &reply(0, &good, "")).unwrap()[0].token().is_some(), "{kind}");
        for _ in 0..3000 {
            let text = mangle(&good, &mut rng);
            // With its owner changed, it is a good listing of someone else's job.
            let is_ours = Token::find(&text).is_some() && (kind != Torque || text.contains("<Job_Owner>pbsuser@"));
            assert!(!is_ours || list(kind, &reply(0, &text, "")) != Ok(vec![]), "{kind}:\n{text}");
        }
    }
}

#[test]
fn a_listing_cut_off_by_a_failure_is_no_listing() {
    for (kind, good) in listings() {
        for (length, _) in good.char_indices() {
            for end in [End::Killed, End::Exit(1)] {
                assert!(list(kind, &Reply { end, ..reply(0, &good[..length], "") }).is_err(), "{kind} at {length}");
            }
        }
    }
}
