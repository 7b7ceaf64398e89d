//! Choosing a lender.

use super::Terms;
use crate::control::api::RackNode;
use std::cmp::Reverse;
use std::collections::HashSet;

/// How many lenders may say no before a placement gives up.
const MOST_REFUSALS: usize = 8;

/// Asks the emptiest nodes that are not to be `avoid`ed, one by one, until one agrees. `notices`
/// gives a sample, or with `true` the whole rack. A sample also keeps borrowers that start
/// together from all choosing the same node.
pub async fn place<T>(
    terms: Terms,
    avoid: &HashSet<String>,
    mut notices: impl AsyncFnMut(bool) -> Result<Vec<RackNode>, String>,
    mut ask: impl AsyncFnMut(&RackNode) -> Result<T, String>,
) -> Result<T, String> {
    let (mut asked, mut refusals, mut seen) = (HashSet::new(), Vec::new(), 0);
    for whole in [false, true] {
        let mut nodes = notices(whole).await?;
        nodes.retain(|it| !avoid.contains(&it.uuid) && !it.address.is_empty());
        seen = nodes.len();
        nodes.retain(|it| terms.fit_in(Terms::spare_on(it)) && asked.insert(it.uuid.clone()));
        nodes.sort_by_key(|it| Reverse(it.spare_bytes));
        for node in nodes.iter().take(MOST_REFUSALS - refusals.len()) {
            match ask(node).await {
                Ok(lease) => return Ok(lease),
                Err(refusal) => refusals.push(refusal),
            }
        }
    }
    if !refusals.is_empty() {
        return Err(refusals.join("; "));
    }
    let apart = if avoid.len() > 1 { " that hold no other member of its array" } else { "" };
    Err(format!("the rack has no room: of {seen} other lenders{apart}, none can spare {terms}"))
}
