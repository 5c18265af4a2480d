//! Parquet output. Each column gets the narrowest type that holds all its values, and an empty one is of floats.

use std::{io::Write, sync::Arc};

use parquet::{
    basic::{LogicalType, Repetition, Type as Physical},
    data_type::{BoolType, ByteArray, ByteArrayType, DataType, DoubleType, Int64Type},
    errors::ParquetError,
    file::writer::{SerializedColumnWriter, SerializedFileWriter},
    schema::types::Type,
};

use super::sheet::Sheet;
use crate::model::{Context, Result, Value};

const CELLS_PER_GROUP: usize = 500_000;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Bool,
    Integer,
    Float,
    Text,
}

fn kind_of(value: &Value) -> Option<Kind> {
    Some(match value {
        Value::Null => return None,
        Value::Bool(_) => Kind::Bool,
        Value::Number(text) if text.parse::<i64>().is_ok() => Kind::Integer,
        // An integer too long for 64 bits would lose digits as a float.
        Value::Number(text) if text.contains(|c: char| !c.is_ascii_digit() && c != '-') => Kind::Float,
        _ => Kind::Text,
    })
}

fn widen(a: Kind, b: Kind) -> Kind {
    match (a, b) {
        _ if a == b => a,
        (Kind::Integer, Kind::Float) | (Kind::Float, Kind::Integer) => Kind::Float,
        _ => Kind::Text,
    }
}

fn put<T: DataType>(
    to: &mut SerializedColumnWriter<'_>,
    cells: &[Value],
    read: impl Fn(&Value) -> Option<T::T>,
) -> Result<(), ParquetError> {
    let read: Vec<_> = cells.iter().map(|cell| read(cell).filter(|_| *cell != Value::Null)).collect();
    let present: Vec<_> = read.iter().map(|value| i16::from(value.is_some())).collect();
    to.typed::<T>().write_batch(&read.into_iter().flatten().collect::<Vec<_>>(), Some(&present), None).map(drop)
}

fn flush<W: Write + Send>(
    file: &mut SerializedFileWriter<W>,
    kinds: &[Kind],
    columns: &mut [Vec<Value>],
) -> Result<(), ParquetError> {
    let mut group = file.next_row_group()?;
    for (kind, cells) in kinds.iter().zip(columns) {
        let Some(mut column) = group.next_column()? else { break };
        match kind {
            Kind::Bool => put::<BoolType>(&mut column, cells, |cell| Some(*cell == Value::Bool(true))),
            Kind::Integer => put::<Int64Type>(&mut column, cells, |cell| cell.plain().parse().ok()),
            Kind::Float => put::<DoubleType>(&mut column, cells, Value::as_f64),
            Kind::Text => put::<ByteArrayType>(&mut column, cells, |cell| Some(ByteArray::from(&*cell.plain()))),
        }?;
        column.close()?;
        cells.clear();
    }
    group.close().map(drop)
}

fn schema(titles: &[String], kinds: &[Kind]) -> Result<Type, ParquetError> {
    let field = |(title, kind): (&String, &Kind)| {
        let physical = [Physical::BOOLEAN, Physical::INT64, Physical::DOUBLE, Physical::BYTE_ARRAY][*kind as usize];
        let field = Type::primitive_type_builder(title, physical).with_repetition(Repetition::OPTIONAL);
        field.with_logical_type((*kind == Kind::Text).then_some(LogicalType::String)).build().map(Arc::new)
    };
    Type::group_type_builder("results")
        .with_fields(titles.iter().zip(kinds).map(field).collect::<Result<_, _>>()?)
        .build()
}

/// Keeps the cause of a failed write, by which a closed pipe is told from a full disk.
fn plain(error: ParquetError) -> std::io::Error {
    match error {
        ParquetError::External(cause) => cause.downcast().map_or_else(std::io::Error::other, |cause| *cause),
        other => other.into(),
    }
}

pub(super) fn write(sheet: &mut dyn Sheet, to: &mut (dyn Write + Send)) -> Result<()> {
    let titles = sheet.columns();
    let what = || "write the Parquet file";
    let mut kinds = vec![None; titles.len()];
    sheet.each(&mut |row| {
        kinds
            .iter_mut()
            .zip(row)
            .for_each(|(kind, value)| *kind = kind.iter().copied().chain(kind_of(value)).reduce(widen));
        Ok(())
    })?;
    let kinds: Vec<_> = kinds.into_iter().map(|kind| kind.unwrap_or(Kind::Float)).collect();
    let mut file =
        SerializedFileWriter::new(to, Arc::new(schema(&titles, &kinds).map_err(plain).doing(what)?), Arc::default())
            .map_err(plain)
            .doing(what)?;
    let mut columns = vec![Vec::new(); titles.len()];
    let mut cells = 0;
    sheet.each(&mut |row| {
        columns.iter_mut().zip(row).for_each(|(column, value)| column.push(value.clone()));
        cells = if cells + row.len() < CELLS_PER_GROUP { cells + row.len() } else { 0 };
        if cells == 0 { flush(&mut file, &kinds, &mut columns).map_err(plain).doing(what) } else { Ok(()) }
    })?;
    if cells > 0 {
        flush(&mut file, &kinds, &mut columns).map_err(plain).doing(what)?;
    }
    file.close().map_err(plain).doing(what).map(drop)
}
