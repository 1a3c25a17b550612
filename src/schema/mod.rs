//! What users say of their values: columns, rows, and the definitions of indexes.

mod column;
mod definition;
mod row;

pub use column::{Column, ColumnType, Schema};
pub use definition::{IndexColumn, IndexDefinition};
pub use row::{Field, RawField, RawFields, Row, RowBuilder};
