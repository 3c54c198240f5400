// Package qemu finds what is needed to start a virtual machine on this host: a kernel, and QEMU's
// flags.
package qemu

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
)

// Machine is the QEMU binary and its flags for this architecture.
type Machine struct {
	Program, Package string
	Flags            []string
	// Console is the kernel's name for the serial port.
	Console string
}

// Native returns a machine of the host's architecture. It uses KVM if the CPU supports that.
func Native() Machine {
	m := Machine{"qemu-system-x86_64", "qemu-system-x86", nil, "ttyS0"}
	if runtime.GOARCH == "arm64" {
		m = Machine{"qemu-system-aarch64", "qemu-system-arm", []string{"-machine", "virt"}, "ttyAMA0"}
	}
	// Some clouds have a /dev/kvm without CPU support, which runs only kernels that are built for it.
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	able := runtime.GOARCH != "amd64" || slices.ContainsFunc(strings.Fields(string(cpus)), func(flag string) bool {
		return flag == "vmx" || flag == "svm"
	})
	if able && unix.Access("/dev/kvm", unix.R_OK|unix.W_OK) == nil {
		m.Flags = append(m.Flags, "-accel", "kvm", "-accel", "tcg", "-cpu", "max")
	} else {
		// These features make a real CPU faster, and an emulated one far slower.
		m.Flags = append(m.Flags, "-accel", "tcg", "-cpu",
			cmp.Or(map[string]string{"amd64": "max,-erms,-fsrm,-la57"}[runtime.GOARCH], "max,pauth=off"))
	}
	return m
}

// Escape escapes a value for one of QEMU's comma-separated option lists.
func Escape(value string) string { return strings.ReplaceAll(value, ",", ",,") }

// Kernel is a kernel that is installed on the host.
type Kernel struct {
	Path, Version string
	// Modules is the kernel's module directory, and Initrd is its distribution's initrd. Either may be
	// empty.
	Modules, Initrd string
}

// FindKernel describes the kernel at a path. If the path is empty, it uses the running kernel, or else
// the newest in /boot.
func FindKernel(path string) (Kernel, error) {
	candidates := []string{path}
	if path == "" {
		var running unix.Utsname
		_ = unix.Uname(&running) // it cannot fail
		release := unix.ByteSliceToString(running.Release[:])
		installed, _ := filepath.Glob("/boot/vmlinuz-*")
		slices.SortFunc(installed, func(a, b string) int { return modified(b).Compare(modified(a)) })
		candidates = append([]string{"/boot/vmlinuz-" + release, "/usr/lib/modules/" + release + "/vmlinuz"},
			installed...)
	}
	real, err := filepath.EvalSymlinks(first(candidates...))
	if err != nil || first(candidates...) == "" {
		hint := "install the package linux-image-" + runtime.GOARCH +
			" (elsewhere: linux-image-generic, kernel-core or linux), or run: sdme config set vm_kernel PATH"
		return Kernel{}, fault.Errorf("there is no kernel for the virtual machine at %s", candidates[0]).
			Hint("%s", hint)
	}
	k, dir := Kernel{Path: real, Version: version(real)}, filepath.Dir(real)
	if modules := first(dir+"/modules.dep", dir+"/../lib/modules/"+k.Version+"/modules.dep",
		"/lib/modules/"+k.Version+"/modules.dep"); modules != "" {
		k.Modules = filepath.Dir(modules)
	}
	for _, dir := range []string{dir, "/boot"} {
		k.Initrd = first(k.Initrd, dir+"/initrd.img-"+k.Version, dir+"/initramfs-"+k.Version+".img",
			dir+"/initrd-"+k.Version)
	}
	return k, nil
}

func modified(path string) (when time.Time) {
	if info, err := os.Stat(path); err == nil {
		return info.ModTime()
	}
	return when
}

func first(paths ...string) string {
	for _, path := range paths {
		if _, err := os.Stat(path); err == nil {
			return path
		}
	}
	return ""
}

// version reads a kernel's version from its x86 boot header, or else from its file name.
func version(path string) string {
	if f, err := os.Open(path); err == nil {
		defer f.Close()
		const magicAt, pointerAt, setupAt = 0x202, 0x20e, 0x200
		head := make([]byte, 1<<16+setupAt+128)
		if _, _ = io.ReadFull(f, head); string(head[magicAt:magicAt+4]) == "HdrS" {
			word, _, _ := bytes.Cut(head[setupAt+int(binary.LittleEndian.Uint16(head[pointerAt:])):][:128], []byte(" "))
			return filepath.Base(string(word))
		}
	}
	if _, suffix, ok := strings.Cut(filepath.Base(path), "-"); ok {
		return suffix
	}
	return filepath.Base(filepath.Dir(path))
}
