package session

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"sdme/lib/testkit"
	"sdme/lib/tree"
)

func TestCommandsAreLookedUpInTheContainer(t *testing.T) {
	dir := testkit.TempTree(t, map[string]string{
		"etc/passwd":   "root:x:0:0::/root:/bin/gone\nann:x:1000:100::/home/ann:/opt/shell\n",
		"etc/group":    "wheel:x:10:bob,ann\n",
		"opt/shell":    "#!/bin/missing\n",
		"usr/bin/tool": "no header",
	})
	testkit.Must(t, errors.Join(os.Chmod(dir+"/opt/shell", 0o755), os.Chmod(dir+"/usr/bin/tool", 0o755)))
	root, err := tree.OpenRoot(dir)
	testkit.Must(t, err)
	defer root.Close()
	for _, c := range []struct {
		command Command
		want    string
	}{
		{Command{}, "/bin/sh [-sh] uid 0 [0], agent true"},
		{Command{User: "ann"}, "/opt/shell [-shell] uid 1000 [100 10], agent true: /opt/shell: its " +
			"interpreter /bin/missing"},
		{Command{User: "from-ldap", Argv: []string{"tool", ""}},
			"/usr/bin/tool [tool ] uid 0 [], agent false: /usr/bin/tool is neither"},
		{Command{Argv: []string{"shell"}, Env: []string{"PATH=/opt"}, TTY: true},
			"/opt/shell [shell] uid 0 [0], agent false"},
		{Command{Argv: []string{"ls"}}, "not found"},
		{Command{Dir: "/usr/share"}, "is not a directory in the container"},
		{Command{Argv: []string{"tool", "\xff"}}, "is not UTF-8"},
	} {
		p, err := plan(root, c.command)
		if err != nil {
			testkit.Contains(t, err, c.want)
			continue
		}
		got := fmt.Sprintf("%s %v uid %d %v, agent %v: %v", p.program, p.Argv, p.account.Uid, p.account.groups,
			p.canUseAgent(), p.whyNotExecuted(root))
		testkit.Contains(t, got, c.want)
	}
}

func TestOnlyATerminalInheritsTERM(t *testing.T) {
	t.Setenv("TERM", "foot")
	for description, want := range map[string]string{
		"usr/share/terminfo/f/foot": "TERM=foot", "lib/terminfo/x/xterm-256color": "TERM=xterm-256color",
		"none": "TERM=xterm",
	} {
		root, err := tree.OpenRoot(testkit.TempTree(t, map[string]string{description: ""}))
		testkit.Must(t, err)
		testkit.Equal(t, Command{TTY: true}.environment(root)[0], want)
		testkit.Equal(t, Command{Env: []string{"A=1", "A=2"}}.environment(root), "[A=2]")
		root.Close()
	}
}
