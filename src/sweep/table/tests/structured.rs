use super::*;

const FIRST: &str = r#"{"learning rate": 0.1, "id": "007", "model": "caf\u00e9"}"#;
const SECOND: &str = r#"{"model": "b c", "learning rate": 1.5e-3, "id": 12345678901234567890}"#;

#[test]
fn json_and_json_lines_give_the_clean_cells() {
    assert_clean(format!("[\n  {FIRST},\n  {SECOND}\n]"));
    assert_clean(format!("\u{feff}{FIRST}\r\n\r\n{SECOND}"));
    assert_clean(format!("{{\"runs\": [{FIRST}, {SECOND},]}}"));
}

#[test]
fn json_columns_give_rows() {
    assert_eq!(shown(&load(r#"{"a": [1, 2], "b": ["x", null]}"#)), "a|b / 1|x / 2|");
    assert_eq!(shown(&load(r#"{"a": {"0": 1, "1": 2}, "b": {"0": "x", "1": "y"}}"#)), "a|b / 1|x / 2|y");
    assert_refused(r#"{"a": [1, 2], "b": [3]}"#, "differ in length");
    let line = read(br#"{"a": [1, 2]}"#, Some("jsonl"), &Options::default()).unwrap();
    assert_eq!(shown(&line), "a / [1,2]");
}

#[test]
fn nested_json_stays_json_and_what_is_missing_is_empty() {
    let table = load(r#"[{"a": {"z": [1.0, "x"], "b": null}}, {"c": true, "a": null}, {"c": NaN}]"#);
    assert_eq!(shown(&table), r#"a|c / {"z":[1.0,"x"],"b":null}| / |true / |NaN"#);
}

#[test]
fn faulty_json_is_refused_with_its_line() {
    assert_refused("[{\"a\": 1},\n{\"a\" 2}]", "line 2: invalid JSON before \"2}]\"");
    assert_refused("[{\"a\": 1},\n{\"a\": 2}", "line 2: the JSON ends too early");
    assert_refused("{\"a\": 1}\n\n[2]", "line 3: a row must be an object");
    assert_refused("{\"a\": 1}\n{\"a\": 1, \"a\": 2}", "line 2: this object has the key \"a\" twice");
}

#[test]
fn an_ini_section_is_a_row_with_the_clean_cells() {
    let table = load(
        "; runs\r\n[one]\r\nid=007\r\n[DEFAULT]\r\nlearning rate = 0.1\r\nid = 0\r\nmodel = café\r\n\r\n\
         [two] # last\r\n  learning rate: 1.5e-3\r\n  id = 12345678901234567890\r\n  model = \"b c\"\r\n",
    );
    let (mut found, clean) = (cells(&table), cells(&load(CLEAN)));
    assert_eq!(found.iter_mut().map(|row| row.remove(0)).collect::<Vec<_>>(), ["section", "one", "two"]);
    assert_eq!(found, clean);
}

#[test]
fn an_ini_value_runs_over_indented_lines_and_keeps_comment_marks() {
    let table = load("[a]\nx = 1\n  2\ny = p ; q\n[b]\n");
    assert_eq!(shown(&table), "section|x|y / a|1\n2|p ; q / b||");
    assert_noted(&table, "line 4");
}

#[test]
fn faulty_ini_is_refused_with_its_line() {
    assert_refused("[a]\nx = 1\n[a]\n", "line 3: a second section");
    assert_refused("[a]\nx = 1\nx = 2\n", "line 3: the key \"x\" is already set");
    assert_refused("[a]\nx = 1\ny\n", "line 3: \"y\" is not a setting");
    assert_refused("[a]\nsection = 1\n", "line 2: `section`");
    assert!(read(b"x = 1\n[a]\n", Some("ini"), &Options::default()).unwrap_err().contains("outside any section"));
}
