mod delimited;
mod properties;
mod structured;
mod xlsx;

use super::*;

const CLEAN: &str = "learning_rate,id,model\n0.1,007,café\n1.5e-3,12345678901234567890,b c\n";

/// The column names, and then the rows.
fn cells(table: &Table) -> Vec<Vec<String>> {
    let row = |row| (0..table.columns.len()).map(|column| table.cell(row, column).to_owned()).collect();
    [table.columns.clone()].into_iter().chain((0..table.len()).map(row)).collect()
}

/// The table on one line, with `|` between cells and ` / ` between rows.
fn shown(table: &Table) -> String {
    cells(table).iter().map(|row| row.join("|")).collect::<Vec<_>>().join(" / ")
}

fn load_with(bytes: impl AsRef<[u8]>, options: &Options) -> Table {
    let bytes = bytes.as_ref();
    read(bytes, None, options).unwrap_or_else(|error| panic!("{error}\n{}", String::from_utf8_lossy(bytes)))
}

fn load(bytes: impl AsRef<[u8]>) -> Table {
    load_with(bytes, &Options::default())
}

#[track_caller]
fn assert_clean(bytes: impl AsRef<[u8]>) {
    assert_eq!(shown(&load(bytes)), "learning_rate|id|model / 0.1|007|café / 1.5e-3|12345678901234567890|b c");
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, message: &str) {
    match read(bytes.as_ref(), None, &Options::default()) {
        Ok(table) => panic!("read as {}", shown(&table)),
        Err(error) => assert!(error.contains(message), "{error}"),
    }
}

#[track_caller]
fn assert_noted(table: &Table, note: &str) {
    assert!(table.notes.iter().any(|found| found.contains(note)), "{:?}", table.notes);
}

#[test]
fn a_clean_file_keeps_its_spellings_and_needs_no_note() {
    assert_clean(CLEAN);
    let table = load(CLEAN);
    assert!(table.notes.is_empty());
    assert_eq!((table.cell(2, 0), table.cell(0, 3)), ("", ""));
}

#[test]
fn byte_order_marks_and_utf16_give_the_clean_cells() {
    let marked = format!("\u{feff}{CLEAN}");
    assert_clean(&marked);
    for text in [CLEAN, &marked, &marked.replace(',', "\t").replace('\n', "\r\n")] {
        assert_clean(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
        assert_clean(text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>());
    }
}

#[test]
fn western_windows_text_gives_the_clean_cells_with_a_note() {
    assert_clean(encoding_rs::WINDOWS_1252.encode(CLEAN).0);
    let table = load(encoding_rs::WINDOWS_1252.encode("a\nGröße à 5 µm – 20°C “ação” 3€ m³\n").0);
    assert_eq!(table.cell(0, 0), "Größe à 5 µm – 20°C “ação” 3€ m³");
    assert_noted(&table, "Windows-1252");
}

#[test]
fn other_code_pages_are_refused_until_they_are_named() {
    use encoding_rs::{GBK, MACINTOSH, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251};
    for (encoding, label, word) in [
        (WINDOWS_1250, "cp1250", "Łódź"),
        (WINDOWS_1251, "windows-1251", "Москва"),
        (SHIFT_JIS, "cp932", "東京"),
        (GBK, "GBK", "北京"),
        (MACINTOSH, "mac_roman", "café"),
    ] {
        let bytes = encoding.encode(&format!("city\n{word}\n")).0.into_owned();
        assert_refused(&bytes, "line 2: the text is not UTF-8");
        let options = Options { encoding: Some(label.into()), ..Options::default() };
        assert_eq!(load_with(&bytes, &options).cell(0, 0), word);
    }
    assert_refused(b"a\ncaf\xc3\xa9\ncaf\xe9\n", "line 3: the text is not UTF-8");
}

#[test]
fn column_names_become_identifiers() {
    assert_clean(CLEAN.replace("learning_rate", " learning  rate "));
    let table = load("time (s),Größe,batch-size,2nd,none,m²\n1,2,3,4,5,6\n");
    assert_eq!(table.columns, ["time_s", "Größe", "batch_size", "_2nd", "none_", "m"]);
    assert_noted(&table, "\"batch-size\" is batch_size");
    assert_refused("a,a\n1,2\n", "two columns are named a");
    assert_refused("a b,a-b\n1,2\n", "(\"a b\" and \"a-b\")");
    assert_refused("a,%\n1,2\n", "no letter or digit");
}

#[test]
fn a_file_with_no_table_is_refused() {
    for empty in ["", "\n,,\n", "a,b\n", "[]", "{}", "[DEFAULT]\na = 1\n"] {
        assert_refused(empty, "no rows");
    }
    assert_refused("a,b\n1,2\n\0\0\0\0", "line 3: a NUL byte");
    assert_refused(b"\x1f\x8b\x08\0", "gzip");
    assert_refused(b"\xd0\xcf\x11\xe0\xa1\xb1", ".xls");
}

#[test]
fn an_option_that_cannot_apply_is_refused() {
    let error = |text: &str, options| read(text.as_bytes(), None, &options).unwrap_err();
    assert!(error(CLEAN, Options { sheet: Some("a".into()), ..Options::default() }).contains("--sheet does not apply"));
    assert!(error("[{}]", Options { decimal: Some(','), ..Options::default() }).contains("which is JSON"));
    assert!(error(CLEAN, Options { decimal: Some('x'), ..Options::default() }).contains("--decimal must be"));
    assert!(error(CLEAN, Options { encoding: Some("x".into()), ..Options::default() }).contains("unknown --encoding"));
}
