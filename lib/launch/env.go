package launch

import (
	"fmt"
	"os"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/text"
)

// RegisterEnv declares --env and --env-file.
func RegisterEnv(f *cli.Flags, env *[]string) {
	f.Func("e, env", "set a variable, as `K=V`", func(variable string) error {
		*env = append(*env, variable)
		return container.CheckEnv(variable)
	})
	f.Func("env-file", "set the variables in `FILE`, one K=V a line", func(path string) error {
		variables, err := ReadEnvFile(path)
		*env = append(*env, variables...)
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
		key, value = strings.TrimSpace(key), strings.TrimSpace(value)
		if strings.HasPrefix(value, `"`) || strings.HasPrefix(value, "'") {
			if len(value) < 2 || value[len(value)-1] != value[0] {
				return nil, fmt.Errorf("%s:%d: the quote in the value of %s is not closed at the end of the line", path, i+1, text.Printable(key))
			}
			value = value[1 : len(value)-1]
		}
		variable := key + "=" + value
		if inherited, ok := os.LookupEnv(key); !assigned && ok {
			variable = key + "=" + inherited
		} else if !assigned {
			variable = key
		}
		if err := container.CheckEnv(variable); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, i+1, err)
		}
		variables = append(variables, variable)
	}
	return variables, nil
}
