//! The operators by which a role's `$expr` computes a value. Each gives null where that is unknown, and none can fail.
//!
//! This is what they give for a document in hand. [`crate::expression::operators`] has the server give the same.

use super::MAX_SAFE_INTEGER;
use super::order::{ValueSet, as_i64, compare, decimal_parts, equal, truncated};
use bson::{Bson, DateTime};
use time::{Month, OffsetDateTime};

/// Calendars and text take the dates of the years 1 to 9999.
pub const CALENDAR: std::ops::RangeInclusive<i64> = -62_135_596_800_000..=253_402_300_799_999;
pub const MOST_MONTHS: i64 = 120_000;
/// A number this large has overflowed.
pub const TOO_LARGE: f64 = -(i64::MIN as f64);
const DECIMAL_DIGITS: usize = 34;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    /// Of two operands.
    Add,
    Subtract,
    /// A start and an amount. For `$dateSubtract` the unit is negative.
    DateAdd(Unit),
    Size,
    /// The one operator whose null can be a value: see [`super::Value::may_be_unknown`].
    IfNull,
    SetIsSubset,
    SetIntersection,
    ToString,
    ToObjectId,
    /// An array of its operands.
    List,
    /// Its operand, whose null then means unknown.
    Known,
    /// The same for an array, which one null makes unknown.
    KnownMembers,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unit {
    Milliseconds(i64),
    Months(i64),
}

impl Operator {
    /// Nothing for those that a config does not spell.
    pub fn name(self) -> Option<&'static str> {
        Some(match self {
            Operator::Add => "$add",
            Operator::Subtract => "$subtract",
            Operator::DateAdd(Unit::Milliseconds(..0) | Unit::Months(..0)) => "$dateSubtract",
            Operator::DateAdd(_) => "$dateAdd",
            Operator::Size => "$size",
            Operator::IfNull => "$ifNull",
            Operator::SetIsSubset => "$setIsSubset",
            Operator::SetIntersection => "$setIntersection",
            Operator::ToString => "$toString",
            Operator::ToObjectId => "$toObjectId",
            Operator::List | Operator::Known | Operator::KnownMembers => return None,
        })
    }

    /// Not for `$ifNull`, which alone takes a missing operand.
    pub fn apply(self, operands: &[Bson]) -> Option<Bson> {
        let is_null = |value: &Bson| matches!(value, Bson::Null | Bson::Undefined);
        Some(match (self, operands) {
            _ if operands.iter().any(is_null) => return None,
            (Operator::Subtract, [Bson::DateTime(a), Bson::DateTime(b)]) => (millis(a)? - millis(b)?).into(),
            (Operator::Subtract, [Bson::DateTime(date), n]) => later(millis(date)?, -whole(n)?),
            (Operator::Add, [Bson::DateTime(date), n] | [n, Bson::DateTime(date)]) => {
                later(millis(date)?, whole(n)?)
            }
            (Operator::Add, [a, b]) => sum(a, b, 1)?,
            (Operator::Subtract, [a, b]) => sum(a, b, -1)?,
            (Operator::DateAdd(unit), [start, amount]) => date_add(start, whole(amount)?, unit)?,
            (Operator::Size, [Bson::Array(items)]) => i32::try_from(items.len()).ok()?.into(),
            (Operator::SetIsSubset, [Bson::Array(few), Bson::Array(many)]) => {
                let many: ValueSet = many.iter().collect();
                few.iter().all(|item| many.contains(item)).into()
            }
            (Operator::SetIntersection, [Bson::Array(a), Bson::Array(b)]) => {
                let b: ValueSet = b.iter().collect();
                let shared: ValueSet = a.iter().filter(|item| b.contains(item)).collect();
                shared.values().iter().copied().cloned().collect()
            }
            (Operator::ToString, [value]) => text(value)?.into(),
            (Operator::ToObjectId, [Bson::String(hex)]) => bson::oid::ObjectId::parse_str(hex).ok()?.into(),
            (Operator::ToObjectId, [id @ Bson::ObjectId(_)]) => id.clone(),
            (Operator::List, _) => operands.to_vec().into(),
            (Operator::KnownMembers, [Bson::Array(items)]) if items.contains(&Bson::Null) => return None,
            (Operator::Known | Operator::KnownMembers, [value]) => value.clone(),
            _ => return None,
        })
    }
}

fn if_safe(n: i64) -> Option<i64> {
    (n.unsigned_abs() <= MAX_SAFE_INTEGER).then_some(n)
}

/// A number without a fraction.
pub fn integer(value: &Bson) -> Option<i64> {
    truncated(value).filter(|n| equal(value, &Bson::Int64(*n)))
}

fn whole(value: &Bson) -> Option<i64> {
    if_safe(integer(value)?)
}

fn millis(date: &DateTime) -> Option<i64> {
    if_safe(date.timestamp_millis())
}

fn later(start: i64, by: i64) -> Bson {
    DateTime::from_millis(start + by).into()
}

/// Only the sums on which all servers agree: a double meets no decimal and no integer that it would round.
fn sum(a: &Bson, b: &Bson, sign: i8) -> Option<Bson> {
    let double =
        |n: &Bson| n.as_f64().or(as_i64(n).map(|n| n as f64)).filter(|n| n.abs() <= MAX_SAFE_INTEGER as f64);
    let result = match (a, b) {
        (Bson::Double(_), _) | (_, Bson::Double(_)) => (double(a)? + f64::from(sign) * double(b)?).into(),
        (Bson::Decimal128(_), _) | (_, Bson::Decimal128(_)) => exact_sum(a, b, sign)?,
        _ => i64::try_from(i128::from(as_i64(a)?) + i128::from(sign) * i128::from(as_i64(b)?)).ok()?.into(),
    };
    (compare(&result, &(-TOO_LARGE).into()).is_gt() && compare(&result, &TOO_LARGE.into()).is_lt())
        .then_some(result)
}

/// Nothing where it would have to be rounded.
fn exact_sum(a: &Bson, b: &Bson, sign: i8) -> Option<Bson> {
    let scaled = |n: &Bson| {
        let is_finite = |text: String| !text.contains(['N', 'I']);
        (as_i64(n).is_some() || matches!(n, Bson::Decimal128(n) if is_finite(n.to_string()))).then_some(())?;
        let (sign, (power, digits)) = decimal_parts(n);
        Some((i128::from(sign) * digits.parse::<i128>().unwrap_or(0), power - digits.len() as i64))
    };
    let terms = [scaled(a)?, scaled(b).map(|(digits, exponent)| (i128::from(sign) * digits, exponent))?];
    let terms = terms.iter().filter(|(digits, _)| *digits != 0);
    let exponent = terms.clone().map(|(_, exponent)| *exponent).min().unwrap_or(0);
    let mut total = 0_i128;
    for (digits, own) in terms {
        let scale = 10_i128.checked_pow(u32::try_from(own - exponent).ok()?)?;
        total = total.checked_add(digits.checked_mul(scale)?)?;
    }
    (total.unsigned_abs().to_string().trim_end_matches('0').len() <= DECIMAL_DIGITS).then_some(())?;
    format!("{total}E{exponent}").parse().ok().map(Bson::Decimal128)
}

fn date_add(start: &Bson, amount: i64, unit: Unit) -> Option<Bson> {
    let start = match start {
        Bson::DateTime(date) => millis(date)?,
        Bson::ObjectId(id) => 1000 * i64::from(i32::from_be_bytes(*id.bytes().first_chunk()?)),
        _ => return None,
    };
    let months = match unit {
        Unit::Milliseconds(each) => return Some(later(start, if_safe(amount.checked_mul(each)?)?)),
        Unit::Months(each) => Some(amount * each).filter(|months| months.abs() <= MOST_MONTHS)?,
    };
    let date = on_calendar(start)?.date();
    let months = 12 * i64::from(date.year()) + i64::from(u8::from(date.month())) - 1 + months;
    let year = i32::try_from(months.div_euclid(12)).ok().filter(|year| *year > 0)?;
    let month = Month::January.nth_next(months.rem_euclid(12) as u8);
    let end = time::Date::from_calendar_date(year, month, date.day().min(month.length(year))).ok()?;
    Some(later(start, (end - date).whole_days() * 86_400_000))
}

fn on_calendar(time: i64) -> Option<OffsetDateTime> {
    CALENDAR.contains(&time).then(|| OffsetDateTime::from_unix_timestamp(time.div_euclid(1000)).ok())?
}

/// Servers differ in how they write a fraction.
fn text(value: &Bson) -> Option<String> {
    Some(match value {
        Bson::String(text) => text.clone(),
        Bson::ObjectId(id) => id.to_hex(),
        Bson::Boolean(flag) => flag.to_string(),
        Bson::DateTime(date) => {
            let (time, millis) =
                (on_calendar(date.timestamp_millis())?, date.timestamp_millis().rem_euclid(1000));
            format!(
                "{}T{:02}:{:02}:{:02}.{millis:03}Z",
                time.date(),
                time.hour(),
                time.minute(),
                time.second()
            )
        }
        number => integer(number)?.to_string(),
    })
}
