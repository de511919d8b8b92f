//! Access lists: a private one for what we make, and what that of a file allows.

use std::io;
use std::path::Path;
use std::ptr::{null, null_mut};

use windows_sys::Win32::Security::Authorization::{
    ConvertStringSecurityDescriptorToSecurityDescriptorW, GetNamedSecurityInfoW, SDDL_REVISION_1,
    SE_FILE_OBJECT, SetNamedSecurityInfoW,
};
use windows_sys::Win32::Security::{
    ACCESS_ALLOWED_ACE, DACL_SECURITY_INFORMATION, GetAce, GetSecurityDescriptorDacl, INHERIT_ONLY_ACE,
    OWNER_SECURITY_INFORMATION, PROTECTED_DACL_SECURITY_INFORMATION, SECURITY_ATTRIBUTES,
    UNPROTECTED_DACL_SECURITY_INFORMATION,
};
use windows_sys::Win32::System::SystemServices::{ACCESS_ALLOWED_ACE_TYPE, ACCESS_DENIED_ACE_TYPE};

use super::token::{self, OWN_RIGHTS, sid_text};
use super::win32::{LocalMemory, check, check_code, wide, wide_path};

const ADMINISTRATORS: &str = "S-1-5-32-544";
/// The system and its administrators can take any file, as root can. The third stands for a file's owner.
const ALL_POWERFUL: [&str; 3] = ["S-1-5-18", ADMINISTRATORS, "S-1-3-4"];

pub struct Descriptor(LocalMemory);

impl Descriptor {
    /// For a file or a folder, and all that is made in that.
    pub fn of_private_file() -> io::Result<Self> {
        let user = token::user();
        Self::parse(&format!("O:{user}D:P(A;OICI;FA;;;{user})(A;OICI;FA;;;SY)(A;OICI;FA;;;BA)"))
    }

    pub fn of_private_pipe() -> io::Result<Self> {
        Self::parse(&format!("O:{0}D:P(A;;GA;;;{0})", token::user()))
    }

    fn parse(sddl: &str) -> io::Result<Self> {
        let mut made = null_mut();
        // SAFETY: the string ends with a NUL, and the result is ours to free.
        check(unsafe {
            ConvertStringSecurityDescriptorToSecurityDescriptorW(
                wide(sddl).as_ptr(),
                SDDL_REVISION_1,
                &mut made,
                null_mut(),
            )
        })?;
        Ok(Self(LocalMemory(made)))
    }

    /// They are good for as long as this lives.
    pub fn attributes(&self) -> SECURITY_ATTRIBUTES {
        SECURITY_ATTRIBUTES {
            nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
            lpSecurityDescriptor: self.0.0,
            bInheritHandle: 0,
        }
    }

    fn apply(&self, path: &Path, inheritance: u32) -> io::Result<()> {
        let (mut list, path, what) = (null_mut(), wide_path(path)?, DACL_SECURITY_INFORMATION | inheritance);
        // SAFETY: `list` points into the descriptor, which outlives both calls.
        unsafe {
            check(GetSecurityDescriptorDacl(self.0.0, &mut 0, &mut list, &mut 0))?;
            check_code(SetNamedSecurityInfoW(
                path.as_ptr(),
                SE_FILE_OBJECT,
                what,
                null_mut(),
                null_mut(),
                list,
                null(),
            ))
        }
    }
}

pub fn make_private(path: &Path) -> io::Result<()> {
    Descriptor::of_private_file()?.apply(path, PROTECTED_DACL_SECURITY_INFORMATION)
}

/// Gives a file that was made in a private folder the list that its present folder passes on.
pub fn inherit_from_folder(path: &Path) -> io::Result<()> {
    Descriptor::parse(&format!("D:(A;;FA;;;{})", token::user()))?
        .apply(path, UNPROTECTED_DACL_SECURITY_INFORMATION)
}

/// All the rights that other users have to a file of this user's. `None` if it is another's, or that cannot be told.
pub fn rights_of_others(path: &Path) -> Option<u32> {
    let (mut owner, mut list, mut descriptor) = (null_mut(), null_mut(), null_mut());
    let (path, what, own) =
        (wide_path(path).ok()?, OWNER_SECURITY_INFORMATION | DACL_SECURITY_INFORMATION, OWN_RIGHTS.as_ref()?);
    // SAFETY: `owner`, `list` and its entries point into the descriptor, which is freed last. An entry is read past its
    // header only if that names its type.
    unsafe {
        let code = GetNamedSecurityInfoW(
            path.as_ptr(),
            SE_FILE_OBJECT,
            what,
            &mut owner,
            null_mut(),
            &mut list,
            null_mut(),
            &mut descriptor,
        );
        check_code(code).ok()?;
        let _memory = LocalMemory(descriptor);
        // What this user has made while elevated is the administrators'.
        sid_text(owner).filter(|owner| [&own.user, &own.owner, ADMINISTRATORS].contains(&owner.as_str()))?;
        if list.is_null() {
            return Some(u32::MAX);
        }
        let mut rights = 0;
        for number in 0..(*list).AceCount {
            let mut entry = null_mut();
            check(GetAce(list, number.into(), &mut entry)).ok()?;
            let entry = entry.cast::<ACCESS_ALLOWED_ACE>();
            let is_other = |sid: String| sid != own.user && !ALL_POWERFUL.contains(&sid.as_str());
            rights |= match u32::from((*entry).Header.AceType) {
                _ if u32::from((*entry).Header.AceFlags) & INHERIT_ONLY_ACE != 0 => 0,
                ACCESS_ALLOWED_ACE_TYPE
                    if sid_text((&raw mut (*entry).SidStart).cast()).is_none_or(is_other) =>
                {
                    (*entry).Mask
                }
                ACCESS_ALLOWED_ACE_TYPE | ACCESS_DENIED_ACE_TYPE => 0,
                _ => u32::MAX,
            };
        }
        Some(rights)
    }
}
