package cli

import (
	"fmt"
	"strings"
	"testing"

	"sdme/lib/testkit"
)

func TestVariablesAreDefaultsForTheGlobalFlagsOnly(t *testing.T) {
	t.Setenv("SDME_VERBOSE", "yes")
	t.Setenv("SDME_CONFIG", "/from/variable")
	t.Setenv("SDME_FORCE", "yes")
	for line, want := range map[string]string{"": "true /from/variable false",
		"--config /flag --verbose=no": "false /flag false"} {
		env, force := &Env{}, false
		testkit.Must(t, env.readEnvironment())
		_, _, err := env.parse(&Verb{Flags: func(f *Flags) { f.Bool(&force, "force", "help") }}, strings.Fields(line))
		testkit.Must(t, err)
		testkit.Equal(t, fmt.Sprintf("%v %s %v", env.Verbose, env.configPath, force), want)
	}
	t.Setenv("SDME_VERBOSE", "loud")
	testkit.Contains(t, new(Env).readEnvironment(), "SDME_VERBOSE", "neither yes nor no")
}
