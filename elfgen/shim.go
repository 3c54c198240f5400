package elfgen

// Shim returns a shared object for LD_PRELOAD, which lets a program open /dev/stderr
// and its like when they are sockets. The kernel refuses that with ENXIO. The shim
// then looks for the standard stream that is the same file, and duplicates it, so
// any path and any chain of symlinks will do.
func Shim(arch Arch) ([]byte, error) {
	p, err := newProgram(arch)
	if err != nil {
		return nil, err
	}
	shim(p)
	return sharedObject(arch, p, []export{{"open", "open"}, {"open64", "open"}, {"openat", "openat"},
		{"openat64", "openat"}}, errnoLocation), nil
}

const errnoLocation label = "__errno_location"

func shim(p *program) {
	const (
		dir, path, flags, mode, stream, x = r1, r2, r3, r4, r5, r6

		wanted, candidate, frame = local(0), local(144), 288 // each a struct stat
	)
	p.at("open")
	p.enter(frame)
	p.set(mode, r3)
	p.set(flags, r2)
	p.set(path, r1)
	p.set(dir, atCWD)
	p.jump("try")

	p.at("openat")
	p.enter(frame)
	p.at("try")
	p.syscall(sysOpenat, dir, path, flags, mode)
	p.jumpIf(result, unequal, -eNXIO, "done")
	p.syscall(sysFstatat, dir, path, wanted, 0)
	p.jumpIf(result, less, 0, "no stream")

	p.set(stream, 3)
	p.at("next stream")
	p.jumpIf(stream, equal, 0, "no stream")
	p.apply(add, stream, -1)
	p.syscall(sysFstat, stream, candidate)
	p.jumpIf(result, less, 0, "next stream")
	for _, field := range []int{0, 8} { // st_dev and st_ino
		p.load(x, stack, int(wanted)+field, 8)
		p.load(result, stack, int(candidate)+field, 8)
		p.jumpIf(result, unequal, x, "next stream")
	}
	p.set(x, fDupFD)
	p.apply(and, flags, oCloexec)
	p.jumpIf(flags, equal, 0, "duplicate")
	p.set(x, fDupFDCloexec)
	p.at("duplicate")
	p.syscall(sysFcntl, stream, x, 0)
	p.jump("done")

	p.at("no stream")
	p.set(result, -eNXIO)
	p.at("done")
	p.jumpIf(result, less, 0, "failed")
	p.leave(frame)

	p.at("failed")
	p.set(x, result)
	p.apply(multiply, x, -1)
	p.callImport(errnoLocation)
	p.store(x, result, 0, 4)
	p.set(result, -1)
	p.leave(frame)
}
