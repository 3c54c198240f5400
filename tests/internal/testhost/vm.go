package testhost

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"sdme/lib/txn"
)

// InVM boots Debian's kernel under QEMU, with no KVM and no network, and returns
// the output of a shell script there. The checkout's tools and tests are in
// /opt/sdme, and the calling program is /opt/self. If the script says "the power is cut", it runs
// again in another boot.
func InVM(ctx context.Context, repo, script string) (string, error) {
	self, err := os.Executable()
	if err = errors.Join(err, Prepare()); err != nil {
		return "", err
	}
	scratch, err := txn.Begin(filepath.Join(Cache(), "vm"), "test")
	if err != nil {
		return "", err
	}
	defer scratch.Abort()
	dir, root := scratch.Path, vmTree.Dir()+"/root"
	err = run("sh", "-ec", `cd "$1"; mkdir -p opt/sdme; cp -r "$2/bin" "$2/tests" "$2/packaging" opt/sdme
		cp "$3" opt/self
		printf '#!/bin/sh\nexport PATH=/opt/sdme/bin:$PATH\n%s\n' "$5" > opt/run; chmod -R a+rx opt
		mkfs.ext4 -qd opt opt.img 512M; mkfs.ext4 -qd "$4" root.img 4G`, "sh", dir, repo, self, root, script)
	if err != nil {
		return "", err
	}
	var output string
	for {
		more, err := boot(ctx, dir, root)
		if output += more; err != nil || !strings.Contains(more, "the power is cut") {
			return output, err
		}
	}
}

func boot(ctx context.Context, dir, root string) (string, error) {
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", "-nodefaults", "-display", "none", "-no-reboot",
		"-accel", "tcg", "-m", "1G", // one CPU: with two, older QEMUs can crash a kernel that patches itself
		"-kernel", root+"/vmlinuz", "-initrd", root+"/initrd.img", "-append",
		"root=/dev/vda rw console=ttyS0 quiet panic=-1 mitigations=off"+kernelArguments(),
		"-drive", "file=root.img,format=raw,if=virtio,cache=unsafe", "-drive",
		"file=opt.img,format=raw,if=virtio,readonly=on",
		"-serial", "file:console", "-serial", "file:output")
	var stderr strings.Builder
	qemu.Dir, qemu.Stderr, qemu.SysProcAttr = dir, &stderr,
		&syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setsid: true}
	if err := qemu.Start(); err != nil {
		return "", err
	}
	// With autogroup scheduling, each service of the other hosts gets the same CPU share as QEMU,
	// which would starve it.
	_ = os.WriteFile(fmt.Sprintf("/proc/%d/autogroup", qemu.Process.Pid), []byte("-8"), 0)
	err := qemu.Wait()
	output, _ := os.ReadFile(dir + "/output")
	if console, _ := os.ReadFile(dir + "/console"); err != nil || len(output) == 0 {
		return string(output), fmt.Errorf("qemu: %w\n%s\n%s", errors.Join(err, errors.New("the VM did not finish")),
			&stderr, console)
	}
	return string(output), nil
}
