//! Boxes and their fields (ISO/IEC 14496-12 §4.2), read in place.

use super::Error;

/// The four characters that give a box's type.
pub type Name = [u8; 4];

/// The start of a box.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub name: Name,
    pub header_len: usize,
    /// The length of the box, including its header.
    pub len: u64,
}

impl Header {
    pub const MAX_LEN: usize = 16;

    /// Reads a header. `room` is what is left of the file or the enclosing box, which this box may
    /// claim to fill.
    pub fn parse(bytes: &[u8], room: u64) -> Option<Self> {
        let mut fields = Fields::new(*b"    ", bytes);
        let len = fields.u32().ok()?;
        let name = fields.array().ok()?;
        let (header_len, len) = match len {
            0 => (8, room),
            1 => (16, fields.u64().ok()?),
            _ => (8, len.into()),
        };
        (len >= header_len as u64).then_some(Self { name, header_len, len })
    }
}

/// What is left to read of a box.
#[derive(Clone, Copy, Debug)]
pub struct Fields<'a> {
    pub name: Name,
    pub rest: &'a [u8],
}

impl<'a> Fields<'a> {
    pub fn new(name: Name, rest: &'a [u8]) -> Self {
        Self { name, rest }
    }

    /// Lists the boxes that fill the rest, as far as they make sense.
    pub fn children(mut self) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let Header { name, header_len, len } =
                Header::parse(self.rest, self.rest.len() as u64)?;
            let whole = self.bytes(len.try_into().ok()?).ok()?;
            Some(Self::new(name, whole.get(header_len..)?))
        })
    }

    pub fn all(self, name: &'static Name) -> impl Iterator<Item = Self> {
        self.children().filter(move |child| child.name == *name)
    }

    pub fn child(self, name: &'static Name) -> Result<Self, Error> {
        self.all(name).next().ok_or(Error::Missing(*name))
    }

    pub fn damaged(self) -> Error {
        Error::Damaged(self.name)
    }

    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], Error> {
        self.rest.split_off(..len).ok_or(self.damaged())
    }

    pub fn skip(mut self, len: usize) -> Result<Self, Error> {
        self.bytes(len)?;
        Ok(self)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (array, rest) = self.rest.split_first_chunk().ok_or(self.damaged())?;
        self.rest = rest;
        Ok(*array)
    }

    /// Takes an unsigned number of up to eight bytes.
    pub fn number(&mut self, len: usize) -> Result<u64, Error> {
        Ok(self.bytes(len)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub fn u8(&mut self) -> Result<u8, Error> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Error> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Error> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, Error> {
        self.array().map(u64::from_be_bytes)
    }

    /// Takes a full box's version and flags. Returns the flags, and how many bytes a time has.
    pub fn full(&mut self) -> Result<(u32, usize), Error> {
        self.u32().map(|word| (word & 0xff_ffff, if word >> 24 == 1 { 8 } else { 4 }))
    }

    /// Takes a count, and that many rows of `N` words. The box must really hold them.
    pub fn rows<const N: usize>(&mut self) -> Result<Vec<[u32; N]>, Error> {
        let len = (self.u32()? as usize).checked_mul(4 * N).ok_or(self.damaged())?;
        let rows = self.bytes(len)?.as_chunks::<4>().0.as_chunks::<N>().0;
        Ok(rows.iter().map(|row| row.map(u32::from_be_bytes)).collect())
    }
}
