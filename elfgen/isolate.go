package elfgen

import (
	"fmt"
	"strings"
)

// MaxGroups is how many supplementary groups sdme-isolate takes.
const MaxGroups = 1000

// hidden are the paths that Docker masks, because they tell of the host's kernel, keys or hardware.
var hidden = strings.Fields(`/proc/acpi /proc/asound /proc/interrupts /proc/kcore /proc/keys /proc/latency_stats
	/proc/sched_debug /proc/scsi /proc/timer_list /proc/timer_stats /sys/firmware /sys/devices/virtual/powercap`)

// Isolate returns sdme-isolate, a static program that runs another as PID 1 of new
// PID, IPC and mount namespaces, with a /proc of its own:
//
//	sdme-isolate UID GID GROUPS CAPABILITIES ATTRIBUTE WORKDIR PROGRAM ARG0 ARG...
//
// GROUPS, and the CAPABILITIES to drop, are numbers with a comma after each.
// ATTRIBUTE is empty, or AppArmor's "exec PROFILE". If descriptor 4 is a PID namespace, or 5 an IPC
// namespace, the program joins that instead. Descriptors from 3 up are closed
// once the program runs. It passes every signal on, and exits as the program does:
// with 128+N after signal N. Its own failures give 125, 126 and 127.
func Isolate(arch Arch) ([]byte, error) { return IsolateWith(arch, "") }

// IsolateWith is like Isolate, and mounts /proc with options such as subset=pid.
func IsolateWith(arch Arch, procOptions string) ([]byte, error) {
	p, err := newProgram(arch)
	if err != nil {
		return nil, err
	}
	isolate(p, procOptions)
	return executable(arch, p), nil
}

func isolate(p *program, procOptions string) {
	const (
		argv, cursor, number, step, x, y = r1, r2, r3, r4, r5, r6

		uid, gid, groups, capabilities, attribute, workdir, command, arguments = 1, 2, 3, 4, 5, 6, 7, 8

		signals, status, groupList = local(0), local(8), local(16)
	)
	argument := func(to reg, n int) { p.load(to, argv, 8+8*n, 8) }
	// must emits a system call that ends the program with an error if it fails.
	must := func(number call, args ...operand) {
		p.syscall(number, args...)
		p.jumpIf(result, less, 0, "fail")
	}
	// read takes a number from the cursor, and the byte that must follow it.
	read := func(end int) {
		p.callLeaf("number")
		p.jumpIf(result, unequal, end, "fail")
	}
	blockSignals := func(mask int) {
		p.set(x, mask)
		p.store(x, stack, int(signals), 8)
		must(sysSigprocmask, sigSetMask, signals, 0, 8)
	}

	p.set(argv, stack)
	p.reserve(int(groupList) + 4*MaxGroups)
	p.set(step, "read its arguments")
	p.load(x, argv, 0, 8)
	p.jumpIf(x, less, arguments+1, "fail")

	// Signals wait from here on, so none is lost between the fork and the loop below.
	p.set(step, "make namespaces")
	blockSignals(-1)
	must(sysCloseRange, 3, -1, closeRangeCloexec)
	must(sysUnshare, cloneNewNS)
	for i, kind := range []int{cloneNewPID, cloneNewIPC} {
		joined := label(fmt.Sprint("joined ", i))
		p.syscall(sysSetns, 4+i, kind)
		p.jumpIf(result, equal, 0, joined)
		must(sysUnshare, kind)
		p.at(joined)
	}
	must(sysClone, sigChld, 0, 0, 0, 0)
	p.jumpIf(result, equal, 0, "child")

	p.set(y, result)
	p.set(step, "wait")
	must(sysCloseRange, 3, -1, 0)
	p.at("next signal")
	p.syscall(sysSigwait, signals, 0, 0, 8)
	p.jumpIf(result, equal, -eINTR, "next signal")
	p.jumpIf(result, less, 0, "fail")
	p.jumpIf(result, equal, sigChld, "reap")
	must(sysKill, y, result)
	p.jump("next signal")
	p.at("reap")
	must(sysWait4, y, status, wNoHang, 0)
	p.jumpIf(result, equal, 0, "next signal")
	p.load(y, stack, int(status)+1, 1)
	p.load(x, stack, int(status), 1)
	p.apply(and, x, 0x7f)
	p.jumpIf(x, equal, 0, "exit")
	p.set(y, 128)
	p.addRegister(y, x)
	p.jump("exit")

	p.at("child")
	// A shell needs to lead its session, and to own its terminal if stdin is one that nobody owns.
	p.syscall(sysSetsid)
	p.syscall(sysIoctl, 0, tiocSCTTY, 0)
	p.set(step, "mount /proc")
	must(sysMount, 0, "/", 0, msRec|msSlave, 0)
	must(sysMount, "proc", "/proc", "proc", msNoSuidDevExec, procOptions)
	// Root needs no capability to act on the kernel through these paths.
	p.set(x, strings.Join([]string{"/proc/sys", "/proc/sysrq-trigger", "/proc/irq", "/proc/bus", "/proc/fs", ""},
		"\x00"))
	p.at("protect")
	p.syscall(sysMount, x, x, 0, msBind, 0)
	p.jumpIf(result, equal, -eNOENT, "protected")
	p.jumpIf(result, less, 0, "fail")
	must(sysMount, 0, x, 0, msRemount|msBind|msReadOnly|msNoSuidDevExec, 0)
	p.at("protected")
	p.callLeaf("length")
	p.addRegister(x, number)
	p.apply(add, x, 1)
	p.load(result, x, 0, 1)
	p.jumpIf(result, unequal, 0, "protect")

	p.set(step, "hide parts of /proc and /sys")
	p.set(x, strings.Join(hidden, "\x00")+"\x00")
	p.at("hide")
	p.syscall(sysMount, "/dev/null", x, 0, msBind, 0)
	p.jumpIf(result, unequal, -eNOTDIR, "covered")
	p.syscall(sysMount, "tmpfs", x, "tmpfs", msReadOnly|msNoSuidDevExec, 0)
	p.at("covered")
	p.jumpIf(result, equal, -eNOENT, "hidden")
	p.jumpIf(result, less, 0, "fail")
	p.at("hidden")
	p.callLeaf("length")
	p.addRegister(x, number)
	p.apply(add, x, 1)
	p.load(result, x, 0, 1)
	p.jumpIf(result, unequal, 0, "hide")

	p.set(step, "set the profile")
	argument(x, attribute)
	p.callLeaf("length")
	p.jumpIf(number, equal, 0, "confined")
	must(sysOpenat, atCWD, "/proc/self/attr/apparmor/exec", oWriteOnly|oCloexec)
	must(sysWrite, result, x, number)
	p.at("confined")

	p.set(step, "drop capabilities")
	argument(cursor, capabilities)
	p.at("next capability")
	p.load(result, cursor, 0, 1)
	p.jumpIf(result, equal, 0, "dropped")
	read(',')
	must(sysPrctl, prCapBsetDrop, number)
	p.jump("next capability")
	p.at("dropped")

	// The groups come first, since changing them takes root.
	p.set(step, "set the groups")
	argument(cursor, groups)
	p.set(x, groupList)
	p.set(y, 0)
	p.at("next group")
	p.load(result, cursor, 0, 1)
	p.jumpIf(result, equal, 0, "listed")
	p.jumpIf(y, equal, MaxGroups, "fail")
	read(',')
	p.store(number, x, 0, 4)
	p.apply(add, x, 4)
	p.apply(add, y, 1)
	p.jump("next group")
	p.at("listed")
	must(sysSetgroups, y, groupList)
	argument(cursor, gid)
	read(0)
	must(sysSetgid, number)
	p.set(step, "set the user")
	argument(cursor, uid)
	read(0)
	must(sysSetuid, number)
	must(sysPrctl, prSetPDeathSig, sigKill)

	p.set(step, "enter the working directory")
	argument(x, workdir)
	must(sysChdir, x)

	p.set(step, "run the program")
	blockSignals(0)
	argument(x, command)
	p.load(number, argv, 0, 8) // the environment follows the arguments and their NULL
	p.apply(multiply, number, 8)
	p.addRegister(number, argv)
	p.apply(add, number, 16)
	p.apply(add, argv, 8+8*arguments)
	p.syscall(sysExecve, x, argv, number)
	p.set(y, 127)
	p.jumpIf(result, equal, -eNOENT, "report")
	p.set(y, 126)
	p.jump("report")

	p.at("fail")
	p.set(y, 125)
	p.at("report") // if these writes fail, the exit code still reports the error
	const prefix = "sdme-isolate: cannot "
	p.syscall(sysWrite, 2, prefix, len(prefix))
	p.set(x, step)
	p.callLeaf("length")
	p.syscall(sysWrite, 2, x, number)
	p.syscall(sysWrite, 2, "\n", 1)
	p.at("exit")
	p.syscall(sysExit, y)

	// length counts the bytes of the string x into number.
	p.at("length")
	p.set(number, -1)
	p.at("count")
	p.apply(add, number, 1)
	p.set(result, x)
	p.addRegister(result, number)
	p.load(result, result, 0, 1)
	p.jumpIf(result, unequal, 0, "count")
	p.returnFromLeaf()

	// number reads digits from the cursor, and leaves the byte that follows them in result. If there
	// is no digit, or the number is too large for an ID, result is a byte that no caller accepts.
	p.at("number")
	p.set(number, 0)
	p.load(result, cursor, 0, 1)
	p.jumpIf(result, less, int('0'), "no number")
	p.at("digit")
	p.load(result, cursor, 0, 1)
	p.apply(add, cursor, 1)
	p.jumpIf(result, less, int('0'), "read")
	p.jumpIf(result, above, int('9'), "read")
	p.apply(multiply, number, 10)
	p.addRegister(number, result)
	p.apply(add, number, -int('0'))
	p.jumpIf(number, above, 1<<32-2, "no number")
	p.jump("digit")
	p.at("no number")
	p.set(result, -1)
	p.at("read")
	p.returnFromLeaf()
}
