use std::collections::HashSet;

use fastrand::Rng;

use super::*;

fn text_of(rng: &mut Rng, pieces: &[&str], most: usize) -> String {
    (0..rng.usize(..=most)).filter_map(|_| rng.choice(pieces).copied()).collect()
}

/// A header and some rows, none of them empty.
fn random_rows(rng: &mut Rng, pieces: &[&str]) -> Vec<Vec<String>> {
    let width = rng.usize(2..6);
    let mut rows = vec![(0..width).map(|column| format!("c{column}")).collect::<Vec<_>>()];
    for _ in 0..rng.usize(1..6) {
        let mut row: Vec<_> = (0..width).map(|_| text_of(rng, pieces, 4)).collect();
        row[rng.usize(..width)].push('x');
        rows.push(row);
    }
    rows
}

const AWKWARD: [&str; 13] = ["a", "é", "007", ",", ";", "\t", "|", "\"", "'", " ", "\n", "\\", "#"];

#[test]
fn delimited_text_gives_back_the_cells_it_was_written_from() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..5_000 {
        let rows = random_rows(&mut rng, &AWKWARD);
        let delimiter = rng.choice([",", ";", "\t", "|"]).unwrap();
        let padding = rng.choice(["", " "]).unwrap();
        let write = |cell: &String| match cell.contains(delimiter) || cell.contains(['"', '\n']) || cell.trim() != cell
        {
            true => format!("\"{}\"", cell.replace('"', "\"\"")),
            false => cell.clone(),
        };
        let line = |row: &Vec<String>| row.iter().map(write).collect::<Vec<_>>().join(&format!("{delimiter}{padding}"));
        let text = rows.iter().map(line).collect::<Vec<_>>().join(rng.choice(["\n", "\r\n", "\n\n"]).unwrap());
        let options = Options { decimal: Some('.'), ..Options::default() };
        assert_eq!(cells(&load_with(&text, &options)), rows, "{text:?}");
    }
}

#[test]
fn json_gives_back_the_cells_it_was_written_from() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..1_000 {
        let rows = random_rows(&mut rng, &AWKWARD);
        let object =
            |row: &Vec<String>| rows[0].iter().cloned().zip(row.iter().cloned()).collect::<serde_json::Value>();
        let array: serde_json::Value = rows[1..].iter().map(object).collect();
        let lines: String = rows[1..].iter().map(|row| format!("{}\n", object(row))).collect();
        assert_eq!(cells(&load(format!("{array:#}"))), rows);
        assert_eq!(cells(&load(lines)), rows);
    }
}

#[test]
fn ini_gives_back_the_cells_it_was_written_from() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..1_000 {
        let rows = random_rows(&mut rng, &["a", "é", "007", "=", ":", "#", ";", "[", "]", "%", "a b"]);
        let mut text = String::new();
        for (number, row) in rows.iter().enumerate().skip(1) {
            text += &format!("[run {number}]\n");
            text.extend(rows[0].iter().zip(row).map(|(key, value)| format!("{key} = {value}\n")));
        }
        assert!(cells(&load(&text)).iter().map(|row| &row[1..]).eq(&rows), "{text}");
    }
}

#[test]
fn any_text_gives_a_message_or_a_table_with_rows_and_distinct_names() {
    let pieces: Vec<_> =
        "a~b~é~1~.~,~,~;~\t~ ~\n~\n~\r~\"~#~[~]~{~}~:~=~\\~sep=~[s]\n~{\"a\":~\u{feff}".split('~').collect();
    let mut rng = Rng::with_seed(4);
    for _ in 0..50_000 {
        let mut bytes = text_of(&mut rng, &pieces, 16).into_bytes();
        if rng.usize(..8) == 0 {
            bytes.insert(rng.usize(..=bytes.len()), rng.u8(..));
        }
        let extension = rng.choice([None, None, Some("tsv"), Some("json"), Some("ini")]).unwrap();
        if let Ok(table) = read(&bytes, extension, &Options::default()) {
            let names: HashSet<_> = table.columns.iter().filter(|name| !name.is_empty()).collect();
            assert!(cells(&table).len() > 1 && names.len() == table.columns.len(), "{bytes:?}");
        }
    }
}
