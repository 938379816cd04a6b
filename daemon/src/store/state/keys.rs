//! The node's key and the mesh's. Each is in a file of its own as well as in the database, so that
//! either can be restored from the other.

use coopcache_control::files;
use coopcache_control::messages::Level;
use coopcache_proto::{Identity, KeyHistory, MeshKey};
use data_encoding::HEXLOWER_PERMISSIVE as HEX;

use super::directory::Content;
use super::{KEY_HISTORY, StateDb, change};
use crate::store::StoreError;

const NODE_KEY: &str = "node.key";
/// The key that the node joined with.
const MESH_KEY: &str = "mesh.key";
/// That key and those that have replaced it, one on each line.
const MESH_KEYS: &str = "mesh.keys";
const RESTORED: &str = "It is restored from the state database, but the disk may be failing.";

impl StateDb {
    /// Removing `node.key` gives the node a new identity, and replacing it another.
    pub(crate) fn identity(&self) -> Identity {
        let (file, known) = (self.read_file(NODE_KEY), self.get::<[u8; 32]>(NODE_KEY.as_bytes()));
        let written: Option<[u8; 32]> = match &file {
            Content::Text(text) => {
                HEX.decode(text.as_bytes()).ok().and_then(|it| it.try_into().ok())
            }
            _ => None,
        };
        // Two keys that were drawn apart have next to no byte in common.
        let is_altered = |known: &[u8; 32]| {
            written.is_none_or(|it| {
                (1..16).contains(&it.iter().zip(known).filter(|(a, b)| a != b).count())
            })
        };
        let secret = match (file, known.filter(is_altered), written) {
            (Content::Missing, ..) => coopcache_control::random(),
            (_, Some(known), _) => {
                self.dir.report(Level::Warning, format!("{NODE_KEY} was damaged"), RESTORED);
                known
            }
            (_, None, Some(written)) => written,
            (_, None, None) => {
                self.dir.set_aside(NODE_KEY);
                coopcache_control::random()
            }
        };
        if written != Some(secret) {
            self.copies.lock().unwritten.insert(NODE_KEY, HEX.encode(&secret));
        }
        self.note(NODE_KEY.as_bytes(), &secret);
        Identity::from_secret(&secret)
    }

    /// Draws the identity that the next start will have.
    pub(crate) fn renew_identity(&self) -> Result<Identity, StoreError> {
        let secret = coopcache_control::random();
        self.dir.write(NODE_KEY, &HEX.encode(&secret))?;
        Ok(Identity::from_secret(&secret))
    }

    fn read_file(&self, name: &str) -> Content {
        if self.dir.unusable().is_some() { Content::Missing } else { self.dir.read(name) }
    }

    /// The key to enter the mesh with, which [`Self::key_history`] may know a successor of.
    /// There is none if that knowledge is lost, since a removed member may have the key.
    pub(crate) fn key_to_enter_with(&self, configured: Option<MeshKey>) -> Option<MeshKey> {
        if self.dir.unusable().is_some() {
            return None;
        }
        let history = self.key_history();
        let key = match configured
            .map_or_else(|| files::read_mesh_key(&self.dir.path().join(MESH_KEY)), Ok)
        {
            Ok(key) => key,
            Err(error) if error.is_not_found() => return None,
            Err(error) => {
                let advice = if history.is_some() { RESTORED } else { "Run `coopctl join KEY`." };
                self.dir.report(
                    Level::Warning,
                    format!("the mesh key is damaged: {error}"),
                    advice,
                );
                let key = history.as_ref()?.key().clone();
                self.copies.lock().unwritten.insert(MESH_KEY, key.to_string());
                key
            }
        };
        if history.is_none()
            && (self.has_lost_database() || !matches!(self.read_file(MESH_KEYS), Content::Missing))
        {
            let finding = "this node stays out of its mesh, since it cannot tell whether its key has been replaced";
            self.dir.report(
                Level::Problem,
                finding.into(),
                "Run `coopctl invite` on a member, and `coopctl join KEY` here.",
            );
            return None;
        }
        Some(key)
    }

    /// The previous key is kept in a second file, in case the `join` was a mistake.
    pub(crate) fn save_mesh_key(&self, key: &MeshKey) -> Result<(), StoreError> {
        if let Ok(old) = files::read_mesh_key(&self.dir.path().join(MESH_KEY))
            && old != *key
        {
            self.dir.write("mesh.key.previous", &old.to_string())?;
        }
        Ok(self.dir.write(MESH_KEY, &key.to_string())?)
    }

    pub(crate) fn key_history(&self) -> Option<KeyHistory> {
        let listed = match self.read_file(MESH_KEYS) {
            Content::Text(text) => text.lines().map(|line| line.parse().ok()).collect(),
            _ => None,
        };
        match (self.get::<KeyHistory>(KEY_HISTORY), listed.and_then(KeyHistory::of_keys)) {
            (Some(stored), Some(listed)) if listed.continues(&stored) => Some(listed),
            (stored, listed) => stored.or(listed),
        }
    }

    pub(crate) fn set_key_history(&self, history: &KeyHistory) -> Result<(), StoreError> {
        self.write(vec![change(KEY_HISTORY, Some(history))])?;
        self.note_key_history(history);
        Ok(())
    }

    pub(crate) fn note_key_history(&self, history: &KeyHistory) {
        let keys = history.former_keys().iter().chain([history.key()]);
        let text = Vec::from_iter(keys.map(MeshKey::to_string)).join("\n");
        if !matches!(self.read_file(MESH_KEYS), Content::Text(written) if written == text) {
            self.copies.lock().unwritten.insert(MESH_KEYS, text);
        }
        self.note(KEY_HISTORY, history);
    }
}
