package elfgen

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/arch/arm64/arm64asm"
	"golang.org/x/arch/x86/x86asm"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// The listings in testdata are the code as x/arch disassembles it. UPDATE=1 rewrites them.
func TestListings(t *testing.T) {
	for _, arch := range []Arch{AMD64, ARM64} {
		for name, write := range map[string]func(*program){
			"isolate": func(p *program) { isolate(p, "") }, "shim": shim,
		} {
			p := must(newProgram(arch))
			write(p)
			p.labels[errnoLocation] = page
			code, _ := p.link()
			var listing strings.Builder
			for pc, size := 0, 4; pc < len(code); pc += size {
				var labels []string
				for l, at := range p.labels {
					if at == pc {
						labels = append(labels, string(l)+":\n")
					}
				}
				slices.Sort(labels)
				var line string
				if arch == ARM64 {
					line = arm64asm.GNUSyntax(must(arm64asm.Decode(code[pc:])))
				} else {
					inst := must(x86asm.Decode(code[pc:], 64))
					line, size = x86asm.IntelSyntax(inst, uint64(pc), nil), inst.Len
				}
				fmt.Fprintf(&listing, "%s%5x  %s\n", strings.Join(labels, ""), pc, strings.TrimSpace(line))
			}
			golden := fmt.Sprintf("testdata/%s.%s.txt", name, arch)
			if os.Getenv("UPDATE") != "" {
				must(0, os.WriteFile(golden, []byte(listing.String()), 0o644))
			}
			if string(must(os.ReadFile(golden))) != listing.String() {
				t.Errorf("%s is not:\n%s", golden, &listing)
			}
		}
		if size := len(must(Isolate(arch))); size >= 3072 {
			t.Errorf("sdme-isolate for %s has %d bytes", arch, size)
		}
	}
}

// target is a C compiler, and the emulator that runs its output on this machine.
type target struct {
	arch     Arch
	compiler string
	runner   []string
}

var (
	glibc = target{AMD64, "gcc", nil}
	musl  = target{AMD64, "musl-gcc", nil}
	arm   = target{ARM64, "aarch64-linux-gnu-gcc", []string{"qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"}}
)

// build puts the test program and one of the generated binaries where any user can run them.
func (tg target) build(t *testing.T, generate func(Arch) ([]byte, error)) (guest, ours string) {
	if _, err := exec.LookPath(tg.compiler); os.Getenv("SDME_TEST_ALL") == "" &&
		(err != nil || testing.Short() || os.Geteuid() != 0 || runtime.GOARCH != "amd64") {
		t.Skip("needs root, and the compilers that make test installs")
	}
	dir := t.TempDir()
	guest, ours = dir+"/guest", dir+"/ours"
	if out, err := exec.Command(tg.compiler, "-o", guest, "testdata/guest.c").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	must(0, os.WriteFile(ours, must(generate(tg.arch)), 0o755))
	for _, path := range []string{filepath.Dir(dir), dir, guest} {
		must(0, os.Chmod(path, 0o755))
	}
	return guest, ours
}

func (tg target) command(argv ...string) *exec.Cmd {
	argv = slices.Concat(tg.runner, argv)
	return exec.Command(argv[0], argv[1:]...)
}

func TestIsolate(t *testing.T) {
	for _, tg := range []target{glibc, arm} {
		t.Run(string(tg.arch), func(t *testing.T) {
			guest, _ := glibc.build(t, Isolate) // an emulator's execve runs this machine's programs
			_, isolate := tg.build(t, Isolate)
			for ids, want := range map[string]string{"0 0 ": "ids=0:0 groups=0:0,0",
				"101 102 5,4294967294,": "ids=101:102 groups=2:5,4294967294"} {
				cmd := tg.command(slices.Concat([]string{isolate}, strings.Split(ids, " "),
					[]string{"13,21,", "", "/usr", guest, "zero", "wait"})...)
				cmd.Env, cmd.ExtraFiles, cmd.Stderr = []string{"A=b"}, []*os.File{os.Stdin}, os.Stderr
				out := must(cmd.StdoutPipe())
				must(0, cmd.Start())
				line, _ := bufio.NewReader(out).ReadString('\n')
				if want = "zero pid=1,1 " + want + " caps=01 dir=/usr env=b fd3=-1 sys=-1\n"; line != want {
					t.Errorf("the program sees %q, want %q", line, want)
				}
				must(0, cmd.Process.Signal(syscall.SIGUSR1))
				if _ = cmd.Wait(); cmd.ProcessState.ExitCode() != 40 {
					t.Errorf("after SIGUSR1: %v", cmd.ProcessState)
				}
			}
			for args, want := range map[string]string{
				"0 0    / GUEST":                       "125 sdme-isolate: cannot read its arguments",
				"4294967295 0    / GUEST g":            "125 sdme-isolate: cannot set the user",
				"18446744073709551616 0    / GUEST g":  "125 sdme-isolate: cannot set the user",
				" 0    / GUEST g":                      "125 sdme-isolate: cannot set the user",
				"1x 0    / GUEST g":                    "125 sdme-isolate: cannot set the user",
				"0 4294967296    / GUEST g":            "125 sdme-isolate: cannot set the groups",
				"0 0 1,,   / GUEST g":                  "125 sdme-isolate: cannot set the groups",
				"0 0 MANY1,   / GUEST g":               "125 sdme-isolate: cannot set the groups",
				"0 0  999,  / GUEST g":                 "125 sdme-isolate: cannot drop capabilities",
				"0 0   nonsense / GUEST g":             "125 sdme-isolate: cannot set the profile",
				"0 0    /nowhere GUEST g":              "125 sdme-isolate: cannot enter the working directory",
				"0 0    / /etc/passwd g":               "126 sdme-isolate: cannot run the program",
				"0 0    / /nothing g":                  "127 sdme-isolate: cannot run the program",
				"0 0 MANY   / GUEST g crash":           "139 ",
				"0 0    / /bin/sh sh -c exit${IFS}255": "255 ",
			} {
				spelled := strings.NewReplacer("GUEST", guest, "MANY", strings.Repeat("1,", MaxGroups)).Replace(args)
				cmd := tg.command(append([]string{isolate}, strings.Split(spelled, " ")...)...)
				out, _ := cmd.CombinedOutput()
				if got := fmt.Sprint(cmd.ProcessState.ExitCode(), " ", strings.TrimSpace(string(out))); got != want {
					t.Errorf("%s gives %q, want %q", args, got, want)
				}
			}
		})
	}
}

func TestShim(t *testing.T) {
	for _, tg := range []target{glibc, musl, arm} {
		t.Run(tg.compiler, func(t *testing.T) {
			guest, shim := tg.build(t, Shim)
			link, socket := guest+".log", guest+".socket"
			must(0, os.Symlink("/dev/stderr", link))
			other := must(syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0))
			defer syscall.Close(other)
			must(0, syscall.Bind(other, &syscall.SockaddrUnix{Name: socket}))
			for preload, want := range map[string]string{
				"":   strings.Repeat("-1 errno 6\n", 4) + "-1 errno 2\n|",
				shim: "3 cloexec 1\n-1 errno 6\n-1 errno 2\n|3 cloexec 0\n3 cloexec 1\n",
			} {
				var ours, theirs [2]*os.File
				for i := range 2 {
					pair := must(syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0))
					ours[i], theirs[i] = os.NewFile(uintptr(pair[0]), "ours"), os.NewFile(uintptr(pair[1]), "theirs")
				}
				cmd := tg.command(guest, "open", "/dev/stdout", link, "/proc/self/fd/2", socket, "/nothing",
					"/dev/null")
				cmd.Env, cmd.Stdout, cmd.Stderr = []string{"LD_PRELOAD=" + preload}, theirs[0], theirs[1]
				if tg.runner != nil {
					cmd.Env = []string{"QEMU_SET_ENV=" + cmd.Env[0]}
				}
				err := cmd.Run()
				theirs[0].Close()
				theirs[1].Close()
				if got := fmt.Sprintf("%s|%s", must(io.ReadAll(ours[0])), must(io.ReadAll(ours[1]))); err != nil ||
					got != want {
					t.Errorf("with %q: %v, %q, want %q", preload, err, got, want)
				}
			}
		})
	}
}
