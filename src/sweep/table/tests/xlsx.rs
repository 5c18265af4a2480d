use rust_xlsxwriter::{ExcelDateTime, Format, Formula, Workbook, Worksheet};

use super::*;

fn workbook(fill: impl FnOnce(&mut Worksheet)) -> Vec<u8> {
    let mut book = Workbook::new();
    fill(book.add_worksheet());
    book.save_to_buffer().unwrap()
}

fn write_clean(sheet: &mut Worksheet, top: u32, left: u16) {
    for (row, line) in (top..).zip(CLEAN.lines()) {
        sheet.write_row(row, left, line.split(',')).unwrap();
    }
    sheet.write(top + 1, left, 0.1).unwrap();
    sheet.write_with_format(top + 1, left + 1, 7, &Format::new().set_num_format("000")).unwrap();
}

#[test]
fn a_sheet_gives_the_clean_cells_wherever_the_table_stands() {
    assert_clean(workbook(|sheet| write_clean(sheet, 0, 0)));
    assert_clean(workbook(|sheet| {
        sheet.merge_range(0, 2, 0, 4, "Runs", &Format::new()).unwrap();
        sheet.write_column(4, 1, [0, 1]).unwrap();
        write_clean(sheet, 3, 2);
        sheet.write_blank(900_000, 16_000, &Format::new().set_bold()).unwrap();
    }));
}

#[test]
fn numbers_and_dates_read_as_they_were_typed() {
    let table = load(workbook(|sheet| {
        sheet.write(0, 0, "x").unwrap();
        sheet.write_column(1, 0, [3.0, -20.0, 0.1 + 0.2, 1.0 / 3.0, 1e-5, 1e-30, 123456789012345.0]).unwrap();
        sheet.write(8, 0, true).unwrap();
        let moments = [("2024-02-29", "d/m/yy"), ("2024-02-29T13:05:00", "d/m/yy h:mm"), ("01:30:00", "h:mm")];
        for (row, (moment, format)) in (9..).zip(moments) {
            let moment = ExcelDateTime::parse_from_str(moment).unwrap();
            sheet.write_with_format(row, 0, &moment, &Format::new().set_num_format(format)).unwrap();
        }
        sheet.write_with_format(12, 0, 1.5, &Format::new().set_num_format("[h]:mm")).unwrap();
    }));
    assert_eq!(
        shown(&table),
        "x / 3 / -20 / 0.3 / 0.3333333333333333 / 0.00001 / 1e-30 / 123456789012345 / TRUE / 2024-02-29 / \
         2024-02-29T13:05:00 / 01:30:00 / 36:00:00"
    );
}

#[test]
fn a_cell_merged_down_a_column_fills_its_rows() {
    let table = load(workbook(|sheet| {
        sheet.write_row(0, 0, ["model", "n"]).unwrap();
        sheet.merge_range(1, 0, 2, 0, "svm", &Format::new()).unwrap();
        sheet.write_column(1, 1, [1, 2, 3]).unwrap();
    }));
    assert_eq!(shown(&table), "model|n / svm|1 / svm|2 / |3");
}

#[test]
fn of_several_sheets_with_data_one_must_be_chosen() {
    let mut book = Workbook::new();
    book.add_worksheet();
    write_clean(book.add_worksheet().set_name("Runs").unwrap(), 0, 0);
    book.add_worksheet().set_hidden(true).write(0, 0, "lookup").unwrap();
    assert_clean(book.save_to_buffer().unwrap());

    book.add_worksheet().set_name("More").unwrap().write(0, 0, "a").unwrap();
    assert_clean(book.save_to_buffer().unwrap());
    assert_noted(&load(book.save_to_buffer().unwrap()), "\"Runs\" was read");

    book.worksheet_from_name("More").unwrap().write(1, 0, 5).unwrap();
    let bytes = book.save_to_buffer().unwrap();
    assert_refused(&bytes, "(\"Runs\", \"More\"); choose one with --sheet");
    let sheet = |name: &str| read(&bytes, None, &Options { sheet: Some(name.into()), ..Options::default() });
    assert_eq!([shown(&sheet("more").unwrap()), shown(&sheet("4").unwrap())], ["a / 5", "a / 5"]);
    assert!(sheet("0").unwrap_err().contains("no sheet \"0\""));
}

#[test]
fn an_error_value_is_refused_with_its_cell() {
    let bytes = workbook(|sheet| {
        write_clean(sheet, 0, 0);
        sheet.write(2, 1, Formula::new("=1/0").set_result("#DIV/0!")).unwrap();
    });
    assert_refused(bytes, "cell B3 holds the error #DIV/0!");
}

#[test]
fn a_damaged_workbook_never_panics() {
    let whole = workbook(|sheet| write_clean(sheet, 0, 0));
    let mut rng = fastrand::Rng::with_seed(1);
    assert_refused(&whole[..whole.len() / 2], "cannot be read as an xlsx workbook");
    for _ in 0..500 {
        let mut bytes = whole.clone();
        bytes[rng.usize(..whole.len())] = rng.u8(..);
        let _ = read(&bytes, Some("xlsx"), &Options::default());
    }
}
