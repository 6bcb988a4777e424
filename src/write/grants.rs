//! Which of a document's roles stand behind each part of an update.

use super::demands::FieldPath;
use super::effect::{Objections, Row};
use crate::config::Role;
use crate::config::permissions::UPDATE;
use crate::protocol::Issue;
use std::collections::BTreeSet;

fn permits(role: &Role, place: Option<&FieldPath>) -> bool {
    place.map_or(role.permissions.allows_any(UPDATE), |place| role.permissions.flags_at(place) & UPDATE != 0)
}

impl Row<'_> {
    /// An update that touches no field still needs a role that may update.
    pub fn parts(&self) -> impl Iterator<Item = Option<&FieldPath>> {
        self.effect.places.iter().map(Some).chain(self.effect.places.is_empty().then_some(None))
    }

    fn is_lost_to(&self, role: &Role, place: Option<&FieldPath>) -> bool {
        role.must_get_role() && place.is_some_and(|place| self.effect.objections.lost.contains(place))
    }

    pub fn granting(&self, place: Option<&FieldPath>) -> Vec<usize> {
        let barred = &self.effect.objections.barred;
        self.effective.those(|index, role| {
            permits(role, place) && !barred.contains_key(&index) && !self.is_lost_to(role, place)
        })
    }

    pub fn update_validators(&self) -> Vec<Vec<usize>> {
        self.effective.needing_validators(self.parts().map(|place| self.granting(place)), |role| {
            role.update_validator.is_some()
        })
    }

    /// Refuses the update if the objections leave some part of it without a role.
    pub fn heed_objections(&mut self) {
        let Objections { barred, lost } = &self.effect.objections;
        if barred.is_empty() && lost.is_empty() {
            return;
        }
        let (mut reasons, mut fields) = (BTreeSet::new(), Vec::new());
        for place in self.parts().filter(|place| self.granting(*place).is_empty()) {
            let permitting = || self.effective.held.iter().filter(|(_, role)| permits(role, place));
            reasons.extend(permitting().filter_map(|(index, _)| barred.get(index)).copied());
            if permitting().any(|(_, role)| self.is_lost_to(role, place)) {
                reasons.insert("the change would put the document beyond the user's right to make it");
                let issue = "after the change, the user may not update this field";
                fields.extend(place.map(|place| Issue::of_field(&place.join("."), issue)));
            }
        }
        self.effect.issues =
            reasons.into_iter().map(|issue| Issue::Document { issue }).chain(fields).collect();
    }
}
