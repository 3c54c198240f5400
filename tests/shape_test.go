package tests

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"sdme/lib/testkit"
)

func output(t *testing.T, dir string, argv ...string) string {
	t.Helper()
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%q: %v\n%s", argv, err, out)
	}
	return string(out)
}

func modules(t *testing.T) []string {
	files, err := filepath.Glob("../*/go.mod")
	if err != nil || len(files) == 0 {
		t.Fatal("found no modules", err)
	}
	for i := range files {
		files[i] = filepath.Base(filepath.Dir(files[i]))
	}
	return files
}

// large lists the tools that may link net/http.
var large = []string{"sdme-fs", "sdme-run", "sdme-kube", "sdme-upgrade", "sdme-probe", "sdme-vm"}

func TestToolsAreSmallAndStatic(t *testing.T) {
	testkit.NeedRoot(t) // it needs no root, but it needs the build that make test does first
	tools, _ := filepath.Glob("../bin/sdme*")
	if len(tools) == 0 {
		t.Fatal("run make first")
	}
	for _, tool := range tools {
		name, budget := filepath.Base(tool), int64(7<<20)
		if name == "sdme" {
			budget = 5 << 19 // 2.5 MB
		} else if name != "sdme-new" && slices.Contains(modules(t), name) {
			budget = 18 << 20
		}
		if info, err := os.Stat(tool); err != nil || info.Size() > budget {
			t.Errorf("%s is %d bytes, over its budget of %d", name, info.Size(), budget)
		}
		program, err := elf.Open(tool)
		if err != nil {
			t.Fatal(err)
		}
		if slices.ContainsFunc(program.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
			t.Errorf("%s is not static", name)
		}
		program.Close()
	}
}

// layers lists lib's packages from the bottom up. Each may import only those before it.
var layers = strings.Fields(`
	testkit fault text size name caps toolset allow account
	guess seccomp unitfile tree applog mount terminal systemd distro network idmap qemu
	lock txn state config release
	datadir stepcache usage app host gateway pod spec layer netfiles changes
	pid1 callfilter freezer nspawn private seed runtimedir volume userns devices offline
	units cleanup netsetup appwait container
	rootfs place session packages review
	progress fetch gunzip archive image imagestore
	cli launch`)

func TestImportsPointOneWay(t *testing.T) {
	for _, module := range modules(t) {
		list := output(t, "../"+module, "go", "list", "-buildvcs=false", "-f", `{{.ImportPath}} {{join .Deps " "}}`,
			"./...")
		for line := range strings.Lines(list) {
			fields := strings.Fields(line)
			if strings.HasPrefix(line, "go: ") {
				continue
			}
			pkg, rank := fields[0], slices.Index(layers, filepath.Base(fields[0]))
			if module == "lib" && rank < 0 {
				t.Errorf("%s has no place among the layers", pkg)
			}
			for _, dep := range fields[1:] {
				parts := strings.Split(dep, "/")
				switch {
				case dep == "net/http" && module != "tests" && !slices.Contains(large, module) &&
					pkg != "sdme/lib/fetch" && pkg != "sdme/lib/image" && pkg != "sdme/lib/imagestore":
					t.Errorf("%s links net/http", pkg)
				case parts[0] != "sdme":
				case parts[1] != module && parts[1] != "lib" && parts[1] != "elfgen",
					module == "lib" && parts[1] == "lib" && slices.Index(layers, filepath.Base(dep)) > rank:
					t.Errorf("%s imports %s", pkg, dep)
				}
			}
		}
	}
}

// The packages that describe a container, or render its units, must stay free of side effects.
func TestPurePackagesDoNotTouchTheHost(t *testing.T) {
	for _, pkg := range []string{"spec", "container/internal/nspawn"} {
		for dep := range strings.FieldsSeq(output(t, "../lib", "go", "list", "-f", `{{join .Imports " "}}`, "./"+pkg)) {
			if slices.Contains([]string{"os", "os/exec", "net", "sdme/lib/tree", "sdme/lib/host",
				"golang.org/x/sys/unix"}, dep) {
				t.Errorf("%s imports %s", pkg, dep)
			}
		}
	}
}

func TestStoresDoNotDependOnContainers(t *testing.T) {
	for _, pkg := range []string{"rootfs", "image"} {
		files, _ := filepath.Glob("../lib/" + pkg + "/*.go")
		for _, file := range files {
			content, err := os.ReadFile(file)
			testkit.Must(t, err)
			if strings.Contains(string(content), `"sdme/lib/container"`) && filepath.Base(file) != "deprecated.go" {
				t.Errorf("%s imports container", file)
			}
		}
	}
}

func TestEachModuleBuildsAlone(t *testing.T) {
	for _, module := range modules(t) {
		output(t, "../"+module, "env", "GOWORK=off", "go", "list", "-buildvcs=false", "-deps", "-test", "./...")
	}
}

func TestInstallOfSomeVerbs(t *testing.T) {
	testkit.NeedRoot(t)
	dest := t.TempDir()
	// The tools are built already, and other tests are running them.
	output(t, "..", "make", "-o", "build", "install", "DESTDIR="+dest, "PREFIX=/usr", "VERBS=new ps rm")
	if got, want := output(t, dest+"/usr/bin", "ls"), "sdme\nsdme-mount\nsdme-new\nsdme-ps\nsdme-rm\n"; got != want {
		t.Errorf("installed:\n%s\nwant:\n%s", got, want)
	}
	if help := output(t, dest, "env", "PATH=/nowhere", "usr/bin/sdme", "--help"); !strings.Contains(help, "  ps ") ||
		strings.Contains(help, "  stop ") {
		t.Errorf("help does not follow what is installed:\n%s", help)
	}
	output(t, "..", "make", "uninstall", "DESTDIR="+dest, "PREFIX=/usr")
	if left := output(t, dest, "find", ".", "!", "-type", "d"); left != "" {
		t.Errorf("uninstall left:\n%s", left)
	}
}

func TestHelpFitsIn80Columns(t *testing.T) {
	testkit.NeedRoot(t) // it needs the build that make test does first
	listed := regexp.MustCompile(`(?m)^  ([a-z-]+)  +[A-Z]`)
	pages := 0
	var check func(words ...string)
	check = func(words ...string) {
		help := output(t, "..", slices.Concat([]string{"env", "PATH=/nowhere", "bin/sdme"}, words,
			[]string{"--help"})...)
		for line := range strings.SplitSeq(help, "\n") {
			if len(line) > 80 {
				t.Errorf("sdme %v --help has a long line: %s", words, line)
			}
		}
		pages++
		for _, verb := range listed.FindAllStringSubmatch(help, -1) {
			check(append(slices.Clone(words), verb[1])...)
		}
	}
	if check(); pages < 50 {
		t.Errorf("found only %d help pages", pages)
	}
}
