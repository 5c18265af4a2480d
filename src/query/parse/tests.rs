use serde_json::json;

use super::*;

/// The columns on one line: text in quotes, JSON after a `j`.
fn shown(input: impl AsRef<[u8]>) -> String {
    let show = |(name, value)| match value {
        Value::Null => format!("{name}=null"),
        Value::Bool(truth) => format!("{name}={truth}"),
        Value::Number(number) => format!("{name}={number}"),
        Value::Text(text) => format!("{name}='{text}'"),
        Value::Json(json) => format!("{name}=j{json}"),
        Value::Bytes(length) => format!("{name}={length} bytes"),
    };
    columns(input.as_ref()).into_iter().map(show).collect::<Vec<_>>().join(" ")
}

#[test]
fn an_object_gives_its_keys_in_order_with_nested_ones_joined_by_dots() {
    assert_eq!(
        shown(r#"{"z": 1.50, "a": {"b": "x", "c": {"d": null}}, "e": {}, "l": [1, {"k": true}]}"#),
        r#"z=1.50 a.b='x' a.c.d=null e=j{} l=j[1,{"k":true}]"#
    );
    assert_eq!(shown(r#"{"n": 123456789012345678901234567890}"#), "n=123456789012345678901234567890");
}

#[test]
fn the_last_of_a_repeated_key_wins() {
    assert_eq!(shown(r#"{"a": {"x": 1}, "b": 2, "a": 3}"#), "a=3 b=2");
    assert_eq!(shown(r#"{"a.b": 1, "a": {"b": 2}}"#), "a.b=1 result.a.b=2");
    assert_eq!(strict_json(br#"{"a": 1, "a": 2}"#).unwrap(), r#"{"a":2}"#);
}

#[test]
fn nothing_gives_no_columns() {
    for empty in ["", " \r\n", "\u{feff}", "{}"] {
        assert_eq!(shown(empty), "");
    }
}

#[test]
fn a_bare_value_is_the_column_result() {
    let cases = [("1e-3", "1e-3"), ("-.5", "-0.5"), ("True", "true"), ("nan", "NaN"), ("-inf", "-Infinity")];
    for (input, value) in cases.into_iter().chain([("None", "null"), ("\"7\"", "'7'"), ("[1]", "j[1]")]) {
        assert_eq!(shown(input), format!("result={value}"));
    }
}

#[test]
fn what_only_resembles_a_value_is_text() {
    let texts = ["007", "1.2.3", "1 2", "12abc", "2024-11-30", "-", "1e", "(1)", "f(1)", "True story", "{\"a\": 1"];
    for text in texts.into_iter().chain(["[1] done", "[1] 2024-11-30", "[1] \"a\"\"b\"", "{\"a\": 1} ok", "é"]) {
        assert_eq!(shown(text), format!("result='{text}'"));
        assert_eq!(strict_json(text.as_bytes()), None);
    }
}

#[test]
fn python_is_read_as_it_prints() {
    assert_eq!(shown(r#"{"a": NaN, "b": -Infinity, "c": [Infinity, 1]}"#), "a=NaN b=-Infinity c=j[null,1]");
    assert_eq!(
        shown(r#"{'a': True, 1: None, 'q': "it's", 'e': 'a\'\x41\\', 't': (1, 'x'), 'u': (2,), (1, 2): inf}"#),
        r#"a=true 1=null q='it's' e='a'A\' t=j[1,"x"] u=j[2] [1,2]=Infinity"#
    );
    assert_eq!(
        shown("{'a': np.float64(0.5), 'b': np.True_, 'c': np.str_('x'), 'd': array([1., 2.5], dtype=float32)}"),
        "a=0.5 b=true c='x' d=j[1.0,2.5]"
    );
    assert_eq!(
        shown("{'l': tensor(0.25, device='cuda:0', grad_fn=<Mean>), 'd': Decimal('1.10'), np.int64(3): 0}"),
        "l=0.25 d=1.10 3=0"
    );
}

#[test]
fn r_is_read_as_it_prints() {
    assert_eq!(shown("[1] 3.14"), "result=3.14");
    assert_eq!(shown("[1] \"text\""), "result='text'");
    assert_eq!(shown("[1] TRUE"), "result=true");
    assert_eq!(shown("[1] NA"), "result=null");
    assert_eq!(shown(" [1]  1 NA\n [3] 1e+05"), "result=j[1,null,1e+05]");
    assert_eq!(shown(r#"[1] "{\"a\":1}""#), "a=1");
    assert_eq!(shown(r#"[1] "{unfinished""#), "result='{unfinished'");
}

#[test]
fn scalars_are_unboxed_only_when_every_leaf_is_an_array() {
    assert_eq!(shown(r#"{"a":[1],"b":{"c":["x"]},"d":[1,2],"e":[[1]]}"#), "a=1 b.c='x' d=j[1,2] e=j[[1]]");
    assert_eq!(shown(r#"{"a":[1],"b":{"c":2}}"#), "a=j[1] b.c=2");
    assert_eq!(strict_json(br#"{"a":[1]}"#).unwrap(), r#"{"a":[1]}"#);
}

#[test]
fn marks_line_ends_and_lone_surrogates_are_tolerated() {
    assert_eq!(shown("\u{feff} {\r\n  \"a\": 1\r\n}\r\n"), "a=1");
    assert_eq!(shown(b"\xff\xfe4\x002\0"), "result=42");
    assert_eq!(shown(r#""\ud83d\ude00 \ud83d\u0041 \udc00""#), "result='😀 \u{fffd}A \u{fffd}'");
}

#[test]
fn other_bytes_give_their_length() {
    assert_eq!(shown(b"\x80\x04\x95"), "result=3 bytes");
    assert_eq!(shown(b"a\0b"), "result=3 bytes");
}

#[test]
fn a_result_too_deep_or_too_wide_is_one_text() {
    let is_text = |text: &str| matches!(&*columns(text.as_bytes()), [(_, Value::Text(_))]);
    let deep = |levels| format!("{}1{}", "{\"a\":".repeat(levels), "}".repeat(levels));
    let wide = |keys| format!("{{{}}}", (0..keys).map(|key| format!("{key}:1")).collect::<Vec<_>>().join(","));
    assert!(!is_text(&deep(64)) && is_text(&deep(65)));
    assert!(!is_text(&wide(10_000)) && is_text(&wide(10_001)));
    assert!(is_text(&"[".repeat(1_000_000)) && is_text(&"array(".repeat(100_000)));
    assert!(is_text(&format!("{{'{}': {}}}", "k".repeat(100_000), wide(5_000))));
}

fn random_json(rng: &mut fastrand::Rng, depth: usize) -> serde_json::Value {
    let text = |rng: &mut fastrand::Rng| -> String {
        (0..rng.usize(..6)).filter_map(|_| rng.choice(['a', '.', '"', '\'', '\\', '\n', '\u{1}', 'é', '😀'])).collect()
    };
    match rng.usize(..if depth == 0 { 5 } else { 7 }) {
        0 => json!(null),
        1 => json!(rng.bool()),
        2 => json!(rng.i64(..)),
        3 => json!(f64::from_bits(rng.u64(..))),
        4 => json!(text(rng)),
        5 => (0..rng.usize(..4)).map(|_| random_json(rng, depth - 1)).collect(),
        _ => (0..rng.usize(..4)).map(|_| (text(rng), random_json(rng, depth - 1))).collect(),
    }
}

#[test]
fn valid_json_keeps_its_meaning() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5_000 {
        let value = random_json(&mut rng, 4);
        assert_eq!(strict_json(format!("{value:#}").as_bytes()), Some(value.to_string()));
    }
}

#[test]
fn any_input_gives_only_valid_json_and_numbers() {
    let pieces: Vec<_> = r#"{|}|[|]|(|)|,|:|"|'|\|\u|d800|1|0|.|-|e| |nan|é|[1] |np.x(|'a':|None"#.split('|').collect();
    let is_json = |text: &str| serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..200_000 {
        let input: String = (0..rng.usize(..8)).filter_map(|_| rng.choice(&pieces).copied()).collect();
        assert!(strict_json(input.as_bytes()).is_none_or(|json| is_json(&json)), "{input}");
        for (_, value) in columns(input.as_bytes()) {
            if let Value::Json(text) | Value::Number(text) = value {
                assert!(is_json(&text) || text == "NaN", "{input}");
            }
        }
    }
}
