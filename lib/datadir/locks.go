package datadir

import "sdme/lib/lock"

// These are the kinds of lock, in the order in which a command waits for them. A command that
// needs an earlier kind while it holds a later one uses Take or Try, which give up, and so two
// commands never deadlock. The one exception is that a container's lock may be held while waiting
// for its root filesystems, whose exclusive holders only ever Take a container's lock.
const (
	// LockOwner is held by a command for as long as its temporary containers should exist.
	LockOwner = "owners"
	// LockKube keeps two applies of one Kubernetes pod apart.
	LockKube = "kube"
	// LockReplaced is held by the command that has set a container aside.
	LockReplaced = "replaced"
	// LockAttach is held by run while it starts the container that it will attach to.
	LockAttach = "attach"
	// LockEdit keeps two changes to one container's state file apart.
	LockEdit = "edits"
	// LockRootfs, LockImage, LockPod and LockContainer are shared by those who use the thing, and
	// are exclusive for a command that replaces or removes it.
	LockRootfs    = "fs"
	LockImage     = "images"
	LockPod       = "pods"
	LockContainer = "containers"
	// LockSteps is shared by builds, and exclusive for a command that trims their cache. It also keeps
	// two steps out of one cache mount.
	LockSteps = "steps"
	// LockVM is held while a virtual machine uses a kept state.
	LockVM = "vms"
	// LockLayers is held while a container's upper layers are mounted or read.
	LockLayers = "layers"
	// LockZone is held while the hosts files of a zone's members are rewritten.
	LockZone = "zones"
	// LockHost covers what there is one of: the allocation of IDs, the embedded manager, and the right
	// to change the host's files.
	LockHost = "host"
	// LockRange reserves a range of user IDs that no state file records.
	LockRange = "ranges"
)

// Locks returns the locks of the data directory.
func (d Dir) Locks() lock.Dir { return lock.In(string(d)) }
