//! Building and reading rows.

use std::ffi::c_void;
use std::slice;

use super::boundary;
use super::pointers::{self, Buffer, Out, pagemem_bytes};
use super::status::pagemem_status;
use crate::api::limits::WriteLimit;
use crate::api::{Field, Row};
use crate::error::{Error, Result, with_capacity};

/// The type of a row's field: one of the `PAGEMEM_TYPE_` constants.
pub type pagemem_type = u32;

/// A field without a value.
pub const PAGEMEM_TYPE_NULL: pagemem_type = 0;
/// A boolean field, whose member `integer` is 0 or 1.
pub const PAGEMEM_TYPE_BOOL: pagemem_type = 1;
/// A signed 32-bit field, whose value is in the member `integer`.
pub const PAGEMEM_TYPE_INT32: pagemem_type = 2;
/// A signed 64-bit field, whose value is in the member `integer`.
pub const PAGEMEM_TYPE_INT64: pagemem_type = 3;
/// A floating-point field, whose value is in the member `real`.
pub const PAGEMEM_TYPE_DOUBLE: pagemem_type = 4;
/// A text field, whose member `bytes` is UTF-8 with no NUL at its end.
pub const PAGEMEM_TYPE_STRING: pagemem_type = 5;
/// A binary field, whose value is in the member `bytes`.
pub const PAGEMEM_TYPE_BYTES: pagemem_type = 6;

/// One value of a row. `type` says which other member holds the value.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct pagemem_field {
    pub r#type: pagemem_type,
    pub integer: i64,
    pub real: f64,
    pub bytes: pagemem_bytes,
}

/// No region takes a longer value.
const LONGEST: WriteLimit = WriteLimit(1 << 30);

/// Builds a row: a value for a cache with the option `schema`, or a bound for an index. `*row_len` is
/// set on `PAGEMEM_OK` and on `PAGEMEM_BUFFER_TOO_SMALL`. Two rows laid end to end are a row too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_row_build(
    fields: *const pagemem_field,
    count: usize,
    buffer: *mut c_void,
    capacity: usize,
    row_len: *mut usize,
) -> pagemem_status {
    boundary::answer(|_| {
        let (fields, buffer) =
            (pointers::array("fields", fields, count)?, Buffer::new(buffer, capacity)?);
        // SAFETY: the header's rule for pointers.
        let row_len = unsafe { Out::new("row_len", row_len) }?;
        // The buffer may be where the fields' bytes are, so the row is made elsewhere.
        let mut row = with_capacity(256)?;
        for position in 0..count {
            // SAFETY: the header's rule for pointers, for one of `count` fields and for its bytes.
            let field = unsafe { read_field(fields.add(position).as_ptr()) };
            field.map_err(|cause| cause.context(format_args!("field {position}")))?.encode(
                |field| {
                    LONGEST.check_value(row.len() + field.bytes.len())?;
                    field.try_append_to(&mut row)
                },
            )?;
        }
        // SAFETY: no field's bytes are borrowed any more.
        Ok(unsafe { buffer.answer_with(&row, row_len) })
    })
}

/// Reads the first `count` fields of a row. Fields past the row's last are null. The fields' `bytes`
/// point into the row, which `fields` must not overlap.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_row_read(
    row: *const c_void,
    row_len: usize,
    fields: *mut pagemem_field,
    count: usize,
) -> pagemem_status {
    boundary::run(|_| {
        let start = pointers::array::<u8>("row", row.cast(), row_len)?;
        let fields = pointers::array("fields", fields, count)?;
        // SAFETY: the header's rule for pointers.
        let row = unsafe { slice::from_raw_parts(start.as_ptr(), row_len) };
        let room = Buffer::new(fields.as_ptr().cast(), count * size_of::<pagemem_field>())?;
        if count > 0 && row_len > 0 && room.overlaps(row) {
            return Err(Error::invalid_argument("the arguments `row` and `fields` overlap"));
        }
        let mut row = Row::new(row);
        for position in 0..count {
            let field = row.next().transpose()?.unwrap_or(Field::Null);
            // SAFETY: the header's rule for pointers, for one of `count` elements outside the row.
            unsafe { fields.add(position).write_unaligned(field.into()) };
        }
        Ok(())
    })
}

/// The field is valid, and so are its bytes while they are borrowed, if its type has some. Only the
/// member that counts is read, since the others may never have been set.
unsafe fn read_field<'a>(field: *const pagemem_field) -> Result<Field<'a>> {
    // SAFETY: the caller vouches for the field, and each closure runs only for its own types.
    let (kind, integer, real, bytes) = unsafe {
        (
            (&raw const (*field).r#type).read_unaligned(),
            || (&raw const (*field).integer).read_unaligned(),
            || (&raw const (*field).real).read_unaligned(),
            || {
                let pagemem_bytes { data, len } = (&raw const (*field).bytes).read_unaligned();
                pointers::value(data.cast(), len, LONGEST)
            },
        )
    };
    let unfit = |kind| Error::invalid_argument(format_args!("{} is no {kind}", integer()));
    Ok(match kind {
        PAGEMEM_TYPE_NULL => Field::Null,
        PAGEMEM_TYPE_BOOL if matches!(integer(), 0 | 1) => Field::Bool(integer() == 1),
        PAGEMEM_TYPE_BOOL => return Err(unfit("bool")),
        PAGEMEM_TYPE_INT32 => Field::Int32(integer().try_into().map_err(|_| unfit("int32"))?),
        PAGEMEM_TYPE_INT64 => Field::Int64(integer()),
        PAGEMEM_TYPE_DOUBLE => Field::Double(real()),
        PAGEMEM_TYPE_STRING => Field::String(
            str::from_utf8(bytes()?).map_err(|_| Error::invalid_argument("it is not UTF-8"))?,
        ),
        PAGEMEM_TYPE_BYTES => Field::Bytes(bytes()?),
        _ => return Err(Error::invalid_argument(format_args!("there is no type {kind}"))),
    })
}

impl From<Field<'_>> for pagemem_field {
    #[inline]
    fn from(field: Field<'_>) -> Self {
        let (kind, integer, real, bytes): (_, _, _, &[u8]) = match field {
            Field::Null => (PAGEMEM_TYPE_NULL, 0, 0.0, &[]),
            Field::Bool(value) => (PAGEMEM_TYPE_BOOL, value.into(), 0.0, &[]),
            Field::Int32(value) => (PAGEMEM_TYPE_INT32, value.into(), 0.0, &[]),
            Field::Int64(value) => (PAGEMEM_TYPE_INT64, value, 0.0, &[]),
            Field::Double(value) => (PAGEMEM_TYPE_DOUBLE, 0, value, &[]),
            Field::String(value) => (PAGEMEM_TYPE_STRING, 0, 0.0, value.as_bytes()),
            Field::Bytes(value) => (PAGEMEM_TYPE_BYTES, 0, 0.0, value),
        };
        Self { r#type: kind, integer, real, bytes: bytes.into() }
    }
}
