//! Keeps a code's recent plans, within a bound on memory.

use std::sync::{Arc, OnceLock};

use quick_cache::{Weighter, sync::Cache};

use super::{Error, Plan};

const BYTES: u64 = 4 << 20;
const EXPECTED_PLANS: usize = 256;

/// What a plan is asked for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Request {
    /// Cell ids, ascending.
    pub missing: Vec<usize>,
    /// Values, which are cell ids or the numbers that `Code::fragment_value` gives fragments.
    pub wanted: Vec<usize>,
}

/// Allocates on first use, since most tables read from a drive are only compared.
#[derive(Default)]
pub(super) struct PlanCache(OnceLock<Cache<Request, Arc<Plan>, Bytes>>);

impl PlanCache {
    pub fn get_or_make(
        &self,
        request: &Request,
        make: impl FnOnce() -> Result<Plan, Error>,
    ) -> Result<Arc<Plan>, Error> {
        let empty = || Cache::with_weighter(EXPECTED_PLANS, BYTES, Bytes);
        let cache = self.0.get_or_init(empty);
        cache.get_or_insert_with(request, || make().map(Arc::new))
    }
}

#[derive(Clone)]
struct Bytes;

impl Weighter<Request, Arc<Plan>> for Bytes {
    fn weight(&self, request: &Request, plan: &Arc<Plan>) -> u64 {
        let key = size_of_val(&request.missing[..]) + size_of_val(&request.wanted[..]);
        (size_of::<Request>() + key + plan.bytes()) as u64
    }
}
