//! Reads small structures in Thrift's compact encoding.
//!
//! The `parquet` crate trusts the sizes and depths in a schema and a page header, and would abort the process on
//! hostile ones. So those two are read here, and checked, before it sees them.

const MAX_DEPTH: usize = 8;
const MAX_FIELDS: usize = 256;

#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    /// More bytes might make it whole.
    Truncated,
    Invalid,
}

type Result<T> = std::result::Result<T, Fault>;

enum Item<'a> {
    /// A boolean too.
    Int(i64),
    Binary(&'a [u8]),
    Struct(Struct<'a>),
}

#[derive(Default)]
pub struct Struct<'a>(Vec<(i64, Item<'a>)>);

impl<'a> Struct<'a> {
    fn field(&self, id: i64) -> Option<&Item<'a>> {
        self.0.iter().find(|(own, _)| *own == id).map(|(_, item)| item)
    }

    pub fn int<T: TryFrom<i64>>(&self, id: i64) -> Option<T> {
        if let Item::Int(int) = self.field(id)? { T::try_from(*int).ok() } else { None }
    }

    pub fn binary(&self, id: i64) -> Option<&'a [u8]> {
        if let Item::Binary(bytes) = self.field(id)? { Some(bytes) } else { None }
    }

    pub fn nested(&self, id: i64) -> Option<&Self> {
        if let Item::Struct(nested) = self.field(id)? { Some(nested) } else { None }
    }

    /// The member that a union holds.
    pub fn variant(&self) -> Option<(i64, &Self)> {
        let (id, _) = self.0.first()?;
        Some((*id, self.nested(*id)?))
    }
}

/// The bytes that are still to be read.
pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    pub fn bytes(&mut self, count: u64) -> Result<&'a [u8]> {
        usize::try_from(count).ok().and_then(|count| self.0.split_off(..count)).ok_or(Fault::Truncated)
    }

    fn byte(&mut self) -> Result<u8> {
        self.0.split_off_first().copied().ok_or(Fault::Truncated)
    }

    pub fn varint(&mut self) -> Result<u64> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Fault::Invalid)
    }

    fn zigzag(&mut self) -> Result<i64> {
        self.varint().map(|value| (value >> 1) as i64 ^ -((value & 1) as i64))
    }

    /// One that holds no list or map.
    pub fn flat_struct(&mut self) -> Result<Struct<'a>> {
        self.fields(MAX_DEPTH, &mut { MAX_FIELDS })
            .and_then(|(fields, list)| list.map_or(Ok(fields), |_| Err(Fault::Invalid)))
    }

    /// Reads a structure up to its first list, which must be field `id`, and gives the list's length.
    pub fn enter_list(&mut self, id: i64) -> Result<u64> {
        if self.fields(MAX_DEPTH, &mut { MAX_FIELDS })?.1 != Some(id) {
            return Err(Fault::Invalid);
        }
        match self.byte()? >> 4 {
            15 => self.varint(),
            length => Ok(length.into()),
        }
    }

    /// Stops at the end of the structure, or at a list, whose field id it then gives.
    fn fields(&mut self, depth_left: usize, fields_left: &mut usize) -> Result<(Struct<'a>, Option<i64>)> {
        let (mut fields, mut id) = (Struct::default(), 0_i64);
        loop {
            let head = self.byte()?;
            if head == 0 {
                return Ok((fields, None));
            }
            *fields_left = fields_left.checked_sub(1).ok_or(Fault::Invalid)?;
            id = if head >> 4 == 0 { self.zigzag()? } else { id.saturating_add((head >> 4).into()) };
            let item = match head & 0x0f {
                truth @ (1 | 2) => Item::Int((truth == 1).into()),
                3 => Item::Int((self.byte()? as i8).into()),
                4..=6 => Item::Int(self.zigzag()?),
                7 => Item::Binary(self.bytes(8)?),
                8 => Item::Binary(self.varint().and_then(|length| self.bytes(length))?),
                9 => return Ok((fields, Some(id))),
                12 => match self.fields(depth_left.checked_sub(1).ok_or(Fault::Invalid)?, fields_left)? {
                    (nested, None) => Item::Struct(nested),
                    _ => return Err(Fault::Invalid),
                },
                _ => return Err(Fault::Invalid),
            };
            fields.0.push((id, item));
        }
    }
}
