package launch

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestReadEnvFile(t *testing.T) {
	t.Setenv("OURS", "passed")
	for content, want := range map[string]string{
		"\ufeffA=1\r\n\r\n # no\r\n B = x y \r\n": `["A=1" "B=x y"]`,
		"export A=' $x '\nB=\nOURS":               `["A= $x " "B=" "OURS=passed"]`,
		"A=1#2 # no\nB='3 #4' # no":               `["A=1#2" "B=3 #4"]`,
		"A=1\nnot a variable":                     `:2: "not a variable" is not a variable's name`,
		"A=\"open\nB=1":                           ":1: the quote",
	} {
		path := filepath.Join(t.TempDir(), "env")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		variables, err := ReadEnvFile(path)
		if got := fmt.Sprintf("%q %v", variables, err); !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", content, got, want)
		}
	}
}
