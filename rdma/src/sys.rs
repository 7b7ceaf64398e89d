//! The bindings, with the system's libraries loaded by us.
//!
//! `rdma-mummy-sys` would load them through C code that is under the GPL, and so bind any program
//! that held it. Its types, headers and inline functions are not. Each function here hides one of
//! that code's, so that the linker takes none of it.

use libc::{c_char, c_int, c_uint, c_void, sockaddr};
pub use rdma_mummy_sys::*;
use std::sync::LazyLock;

/// Whether the libraries are installed. If not, no other function here may be called.
pub fn are_loaded() -> bool {
    LOADED.is_some()
}

macro_rules! functions {
    ($($name:ident($($argument:ident: $kind:ty),*) $(-> $result:ty)?;)*) => {
        struct Functions {
            $($name: unsafe extern "C" fn($($kind),*) $(-> $result)?,)*
        }

        // Checks each signature against the headers, and makes no code.
        const _: Functions = Functions { $($name: rdma_mummy_sys::$name,)* };

        #[allow(clippy::missing_transmute_annotations, reason = "they are the fields' types")]
        static LOADED: LazyLock<Option<Functions>> = LazyLock::new(|| {
            // SAFETY: the names end in a zero, the library is never closed, and each symbol is a
            // function of the signature checked above. It brings libibverbs with it.
            unsafe {
                let library = libc::dlopen(c"librdmacm.so.1".as_ptr(), libc::RTLD_LAZY).as_mut()?;
                let mut find = |name: &str| {
                    std::ptr::NonNull::new(libc::dlsym(library, name.as_ptr().cast()))
                };
                Some(Functions {
                    $($name: std::mem::transmute(find(concat!(stringify!($name), "\0"))?),)*
                })
            }
        });

        $(pub unsafe fn $name($($argument: $kind),*) $(-> $result)? {
            let function = LOADED.as_ref().expect("an endpoint has been made").$name;
            // SAFETY: the caller keeps the library's rules.
            unsafe { function($($argument),*) }
        })*
    };
}

type Id = *mut rdma_cm_id;
type Events = *mut rdma_event_channel;
type Context = *mut ibv_context;
type Channel = *mut ibv_comp_channel;

functions! {
    ibv_ack_cq_events(queue: *mut ibv_cq, count: c_uint);
    ibv_alloc_pd(context: Context) -> *mut ibv_pd;
    ibv_create_comp_channel(context: Context) -> Channel;
    ibv_create_cq(context: Context, len: c_int, tag: *mut c_void, channel: Channel, vector: c_int)
        -> *mut ibv_cq;
    ibv_dereg_mr(region: *mut ibv_mr) -> c_int;
    ibv_destroy_comp_channel(channel: Channel) -> c_int;
    ibv_destroy_cq(queue: *mut ibv_cq) -> c_int;
    ibv_get_cq_event(channel: Channel, queue: *mut *mut ibv_cq, tag: *mut *mut c_void) -> c_int;
    ibv_query_device(context: Context, limits: *mut ibv_device_attr) -> c_int;
    ibv_reg_mr(domain: *mut ibv_pd, start: *mut c_void, len: usize, access: c_int) -> *mut ibv_mr;
    ibv_wc_status_str(status: ibv_wc_status::Type) -> *const c_char;
    rdma_accept(id: Id, parameters: *mut rdma_conn_param) -> c_int;
    rdma_ack_cm_event(event: *mut rdma_cm_event) -> c_int;
    rdma_bind_addr(id: Id, address: *mut sockaddr) -> c_int;
    rdma_connect(id: Id, parameters: *mut rdma_conn_param) -> c_int;
    rdma_create_event_channel() -> Events;
    rdma_create_id(events: Events, id: *mut Id, tag: *mut c_void, space: rdma_port_space::Type)
        -> c_int;
    rdma_create_qp(id: Id, domain: *mut ibv_pd, shape: *mut ibv_qp_init_attr) -> c_int;
    rdma_destroy_event_channel(events: Events);
    rdma_destroy_id(id: Id) -> c_int;
    rdma_destroy_qp(id: Id);
    rdma_disconnect(id: Id) -> c_int;
    rdma_get_cm_event(events: Events, event: *mut *mut rdma_cm_event) -> c_int;
    rdma_get_devices(count: *mut c_int) -> *mut Context;
    rdma_listen(id: Id, backlog: c_int) -> c_int;
    rdma_migrate_id(id: Id, events: Events) -> c_int;
    rdma_reject(id: Id, answer: *const c_void, len: u8) -> c_int;
    rdma_resolve_addr(id: Id, from: *mut sockaddr, to: *mut sockaddr, timeout_ms: c_int) -> c_int;
    rdma_resolve_route(id: Id, timeout_ms: c_int) -> c_int;
    rdma_set_option(id: Id, level: c_int, name: c_int, value: *mut c_void, len: usize) -> c_int;
}
