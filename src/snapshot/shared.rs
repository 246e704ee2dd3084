//! A reference-counted value whose owners still share it after a snapshot has been read.
//!
//! By itself, serde would give each owner of an [`Rc`] a copy. So each writes the value's address
//! with it, and those who have the same address get the same value back.

use std::any::Any;
use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::rc::{Rc, Weak};

use serde::de::{Error as _, IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

thread_local! {
    /// The values of the snapshot that is being read, by the addresses that they had.
    static VALUES: RefCell<HashMap<u64, Rc<dyn Any>>> = RefCell::default();
}

/// Lets go of the values when a snapshot has been read.
pub(super) struct Table(());

impl Table {
    pub fn open() -> Self {
        Self(())
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        VALUES.take();
    }
}

/// An [`Rc`] that stays shared in a snapshot.
#[derive(Debug, Default)]
pub struct Shared<T>(Rc<T>);

impl<T> Shared<T> {
    pub fn new(value: T) -> Self {
        Self(Rc::new(value))
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }

    pub fn downgrade(&self) -> Weak<T> {
        Rc::downgrade(&self.0)
    }

    pub fn upgrade(weak: &Weak<T>) -> Option<Self> {
        weak.upgrade().map(Self)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Serialize> Serialize for Shared<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (Rc::as_ptr(&self.0).addr() as u64, &*self.0).serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de> + 'static> Deserialize<'de> for Shared<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(2, AddressAndValue(PhantomData))
    }
}

struct AddressAndValue<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de> + 'static> Visitor<'de> for AddressAndValue<T> {
    type Value = Shared<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an address and a value")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut pair: A) -> Result<Shared<T>, A::Error> {
        let too_short = |length| A::Error::invalid_length(length, &self);
        let address: u64 = pair.next_element()?.ok_or_else(|| too_short(0))?;
        if let Some(known) = VALUES.with_borrow(|values| values.get(&address).cloned()) {
            // The copy is not built, because dropping it could have an effect.
            pair.next_element::<IgnoredAny>()?;
            let value = known.downcast().map_err(|_| A::Error::custom("two values at one address"));
            return value.map(Shared);
        }
        let value = Rc::<T>::new(pair.next_element()?.ok_or_else(|| too_short(1))?);
        VALUES.with_borrow_mut(|values| values.insert(address, value.clone()));
        Ok(Shared(value))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::snapshot;

    #[test]
    fn what_was_shared_is_shared_again_and_nothing_else_is() {
        type Number = Shared<Cell<u8>>;
        let [one, other] = [7, 7].map(|number| Number::new(Cell::new(number)));
        let mut bytes = Vec::new();
        snapshot::write(&mut bytes, &[&one, &other, &one]).unwrap();

        let [first, second, third]: [Number; 3] = snapshot::read(&bytes).unwrap();
        first.set(8);
        assert_eq!([second.get(), third.get()], [7, 8]);
        let weak = first.downgrade();
        drop((first, third));
        assert_eq!(weak.strong_count(), 0);
    }
}
