//! Questions about a registry: which jobs, their rows, and summaries of them.

pub(crate) mod advice;
pub(crate) mod aggregate;
pub(crate) mod chain;
pub(crate) mod estimate;
pub(crate) mod failures;
pub(crate) mod format;
mod parquet;
pub(crate) mod parse;
pub(crate) mod report;
pub(crate) mod row;
pub(crate) mod scripts;
pub(crate) mod select;
pub(crate) mod sheet;
pub(crate) mod status;

pub(crate) use row::{Depth, Row, Rows};
pub(crate) use select::Selection;
