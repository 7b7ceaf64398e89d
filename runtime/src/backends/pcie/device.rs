//! The PCI function, as VFIO shows it. All of it blocks.

use leap_os::Mapping;
use leap_sdk::{Setup, SetupError};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use vfio_ioctls::{VfioContainer, VfioDevice, VfioError};

const BAR0: u32 = 0;
const CONFIG_SPACE: u32 = 7;
const PCI_COMMAND: u64 = 4;
const MEMORY_SPACE: u16 = 1 << 1;
const BUS_MASTER: u16 = 1 << 2;
const NO_INTX: u16 = 1 << 10;
const DEVICES: &str = "/sys/bus/pci/devices";
const NVME_CLASS: &str = "0x010802";
/// A dead runtime has the device until Linux has reset it and unpinned all its memory.
const PREDECESSOR_WAIT: Duration = Duration::from_secs(10);

pub struct Device {
    device: VfioDevice,
    pub container: Arc<VfioContainer>,
    /// In a SoC VM, the host takes the SSD back when this closes.
    _loan: Option<OwnedFd>,
}

impl Device {
    pub fn open(address: &str) -> Setup<Self> {
        match crate::soc::host() {
            Some(host) => super::passed::open(host, address),
            None => Self::open_here(address, None),
        }
    }

    /// Opens a function of the machine that the runtime runs on.
    pub fn open_here(address: &str, loan: Option<OwnedFd>) -> Setup<Self> {
        check_binding(address)?;
        let (folder, began) = (Path::new(DEVICES).join(address), Instant::now());
        loop {
            let opened = VfioContainer::new(None).map(Arc::new).and_then(|container| {
                Ok((VfioDevice::new(&folder, container.clone(), true)?, container))
            });
            match opened {
                Err(error) if is_busy(&error) && began.elapsed() < PREDECESSOR_WAIT => {
                    std::thread::sleep(Duration::from_millis(2));
                }
                Err(error) => return Err(explain(address, &folder, &error)),
                Ok((device, container)) => return Ok(Self { device, container, _loan: loan }),
            }
        }
    }

    /// All ones if the device has gone.
    pub fn read(&self, register: u64) -> u32 {
        let mut bytes = [0xFF; 4];
        self.device.region_read(BAR0, &mut bytes, register);
        u32::from_le_bytes(bytes)
    }

    pub fn write(&self, register: u64, value: u32) {
        self.device.region_write(BAR0, &value.to_le_bytes(), register);
    }

    pub fn write_wide(&self, register: u64, value: u64) {
        self.write(register, value as u32);
        self.write(register + 4, (value >> 32) as u32);
    }

    /// Lets the device reach memory, or cuts it off. Its interrupts stay off, since it is polled.
    pub fn allow_dma(&self, allowed: bool) {
        let command = MEMORY_SPACE | NO_INTX | if allowed { BUS_MASTER } else { 0 };
        self.device.region_write(CONFIG_SPACE, &command.to_le_bytes(), PCI_COMMAND);
    }

    pub fn reset_function(&self) {
        self.device.reset();
    }

    pub fn map_registers(&self, len: usize) -> Setup<Mapping> {
        // SAFETY: the device keeps its descriptor open.
        let file = unsafe { BorrowedFd::borrow_raw(self.device.as_raw_fd()) };
        Mapping::new(file, self.device.get_region_offset(BAR0), len, true)
            .map_err(|error| SetupError::new(format!("cannot map the SSD's doorbells: {error}")))
    }
}

fn link_name(folder: &Path, link: &str) -> Option<String> {
    Some(folder.join(link).read_link().ok()?.file_name()?.to_string_lossy().into_owned())
}

pub fn check_binding(address: &str) -> Setup {
    let folder = &Path::new(DEVICES).join(address);
    let class = std::fs::read_to_string(folder.join("class"));
    if class.as_deref().map(str::trim).ok() != Some(NVME_CLASS) {
        let help = "`lspci -D -d ::0108` lists them";
        return Err(SetupError::new(format!("there is no NVMe SSD at {address}")).help(help));
    }
    if link_name(folder, "iommu_group").is_none() {
        let help = "turn the IOMMU on in the firmware and, on Intel, boot with intel_iommu=on";
        return Err(SetupError::new(format!("{address} is behind no IOMMU")).help(help));
    }
    let (message, unbind) = match link_name(folder, "driver") {
        Some(driver) if driver == "vfio-pci" => return Ok(()),
        Some(driver) => (
            format!("{address} is bound to the kernel's {driver} driver"),
            format!("echo {address} > {}/driver/unbind && ", folder.display()),
        ),
        None => (format!("{address} is not bound to vfio-pci"), String::new()),
    };
    Err(SetupError::new(message).help(format!(
        "unmount whatever is on it, then run as root: modprobe vfio-pci && \
         echo vfio-pci > {}/driver_override && {unbind}echo {address} > /sys/bus/pci/drivers_probe",
        folder.display()
    )))
}

fn is_busy(error: &VfioError) -> bool {
    matches!(error, VfioError::OpenGroup(error, _) if error.kind() == std::io::ErrorKind::ResourceBusy)
}

fn explain(address: &str, folder: &Path, error: &VfioError) -> SetupError {
    let group = link_name(folder, "iommu_group").unwrap_or_default();
    let problem = SetupError::new(format!("cannot open {address}: {error}"));
    match error {
        _ if is_busy(error) => problem.help("another store or program uses it, or its IOMMU group"),
        VfioError::OpenGroup(..) => problem.help(format!("give this user /dev/vfio/{group}")),
        VfioError::GroupViable => problem
            .help(format!("bind all of /sys/kernel/iommu_groups/{group}/devices to vfio-pci")),
        _ => problem,
    }
}
