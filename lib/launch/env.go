package launch

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"unicode"

	"sdme/lib/cli"
	"sdme/lib/spec"
	"sdme/lib/text"
)

// RegisterEnv declares --env and --env-file.
func RegisterEnv(f *cli.Flags, env *[]string) {
	f.Func("e, env", "set a variable, as `K=V`, or as K to pass on its present value", func(variable string) error {
		if value, inherited := os.LookupEnv(variable); inherited {
			variable += "=" + value
		}
		*env = append(*env, variable)
		return spec.CheckEnv(variable)
	})
	f.Func("env-file", "set the variables in `FILE`, which has one K=V on each line", func(path string) error {
		variables, err := ReadEnvFile(path)
		*env = append(*env, variables...)
		return err
	})
}

// RegisterAppEnv is like RegisterEnv, with Docker's rules: a key may be any text, and a key alone that
// has no value here is left out.
func RegisterAppEnv(f *cli.Flags, env *[]string) {
	add := func(variable string) error {
		if value, inherited := os.LookupEnv(variable); inherited {
			variable += "=" + value
		} else if variable != "" && !strings.Contains(variable, "=") {
			return nil
		}
		*env = append(*env, variable)
		return spec.CheckAppEnv(variable)
	}
	f.Func("e, env", "set a variable, as `K=V`, or as K to pass on its present value", add)
	f.Func("env-file", "set the variables in `FILE`, which has one K=V on each line; as in Docker, quotes are "+
		"part of a value", func(path string) error {
		content, err := text.ReadFile(path)
		for i, line := range strings.Split(content, "\n") {
			if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
				continue
			}
			if key, value, assigned := strings.Cut(strings.TrimPrefix(line, "export "), "="); assigned {
				line = strings.TrimSpace(key) + "=" + strings.TrimSpace(value)
			}
			if key, _, _ := strings.Cut(line, "="); strings.ContainsFunc(key, unicode.IsSpace) {
				return fmt.Errorf("%s:%d: the name %+q has a space in it%s", path, i+1, key, text.NameOddCharacter(key))
			} else if err := add(line); err != nil {
				return fmt.Errorf("%s:%d: %w", path, i+1, err)
			}
		}
		return err
	})
}

// ReadEnvFile reads K=V lines. Blank lines, # comments, "export" and blanks
// around keys and values are dropped, as is one pair of quotes around a value.
// Nothing is expanded. A key alone takes its value from our environment.
func ReadEnvFile(path string) ([]string, error) {
	content, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var variables []string
	for i, line := range strings.Split(content, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		key, value, assigned := strings.Cut(strings.TrimPrefix(line, "export "), "=")
		key = strings.TrimSpace(key)
		value, closed := envValue(strings.TrimSpace(value))
		if !closed {
			return nil, fmt.Errorf("%s:%d: the quote in the value of %s is not closed at the end of the line", path,
				i+1, text.Printable(key))
		}
		variable := key + "=" + value
		if inherited, ok := os.LookupEnv(key); !assigned && ok {
			variable = key + "=" + inherited
		} else if !assigned {
			variable = key
		}
		if err := spec.CheckEnv(variable); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, i+1, err)
		}
		variables = append(variables, variable)
	}
	return variables, nil
}

// envValue drops the quotes around a value, and a comment after a blank.
func envValue(s string) (value string, closed bool) {
	for end := range len(s) + 1 {
		if rest := strings.TrimLeft(s[end:], " \t"); end < len(s) &&
			(rest == s[end:] || !strings.HasPrefix(rest, "#")) {
			continue
		}
		if s == "" || s[0] != '"' && s[0] != '\'' {
			return s[:end], true
		} else if end > 1 && s[end-1] == s[0] {
			return s[1 : end-1], true
		}
	}
	return "", false
}

// ProxyVariables returns the variables of this process that name a proxy, such as https_proxy.
func ProxyVariables() []string {
	return slices.DeleteFunc(os.Environ(), func(variable string) bool {
		key, _, _ := strings.Cut(variable, "=")
		return !strings.HasSuffix(strings.ToLower(key), "_proxy") || spec.CheckEnv(variable) != nil
	})
}
