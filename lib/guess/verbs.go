package guess

import (
	"cmp"
	"slices"
	"strings"

	"sdme/lib/text"
)

// renamed maps other programs' commands to ours, where the arguments stay as they are.
var renamed = map[string]string{
	"ls": "ps", "list": "ps", "images": "fs ls", "list-images": "fs ls", "image ls": "fs ls", "image list": "fs ls",
	"rmi": "fs rm", "image rm": "fs rm", "image delete": "fs rm", "image prune": "prune", "system prune": "prune",
	"container prune": "prune", "builder prune": "prune", "clean": "prune", "system df": "prune --dry-run",
	"volume prune": "prune --volumes", "volume ls": "prune --volumes --dry-run", "volume rm": "prune --volumes",
	"kill": "stop --kill", "terminate": "stop --term", "poweroff": "stop", "reboot": "restart",
	"delete": "rm", "remove": "rm", "update": "set", "port": "inspect", "show": "inspect", "status": "inspect",
	"info": "inspect", "console": "join", "enter": "join", "copy": "fork", "clone": "fork", "move": "rename",
	"restore": "snapshot restore", "system info": "doctor", "play kube": "kube apply -f",
	"generate kube": "kube generate",
}

// rewritten has the commands whose arguments need more than that.
var rewritten = map[string]func(l line) string{
	"pull": pull, "build": build, "buildx build": build, "shell": shell, "launch": launch("create", "--started"),
	"init": launch("create"), "export": export, "save": export, "login": login,
	"attach": func(l line) string {
		name := l.args("NAME")[0]
		return "for a shell, " + use("join", name) + "; for its output, " + use("logs", "-f", name)
	},
	"push": func(l line) string {
		image := l.args("IMAGE")[0]
		return use("fs", "push", "fs:"+plainName(image), image)
	},
	"commit": func(l line) string {
		l.take("-m", "--message")
		args := l.args("CONTAINER", "NAME")
		return use("fs", "commit", args[0], plainName(args[1]))
	},
	"load": func(l line) string { return use("fs", "import", cmp.Or(l.take("-i", "--input"), "FILE")) },
	"top":  func(l line) string { return use("exec", l.args("NAME")[0], "ps", "-ef") },
	"wait": func(l line) string { return use("logs", "-f", l.args("NAME")[0]) },
	"bind": func(l line) string {
		args := l.args("NAME", "PATH")
		return use("set", args[0], "-b", strings.Join(args[1:], ":"))
	},
	"copy-to": func(l line) string {
		args := l.args("NAME", "PATH")
		return use("cp", args[1], args[0]+":"+args[len(args)-1])
	},
	"copy-from": func(l line) string {
		args := l.args("NAME", "PATH")
		return use("cp", args[0]+":"+args[1], args[len(args)-1])
	},
	"file push": func(l line) string {
		args := l.args("FILE", "NAME/PATH")
		return use("cp", args[0], strings.Replace(args[1], "/", ":/", 1))
	},
	"file pull": func(l line) string {
		args := l.args("NAME/PATH", ".")
		return use("cp", strings.Replace(args[0], "/", ":/", 1), args[1])
	},
	"import": importFile, "pull-tar": importFile, "pull-raw": importFile, "import-tar": importFile,
	"import-raw": importFile,
	"volume create": func(l line) string {
		return "a volume is created when it is first used; " + use("run", "-v", l.args("NAME")[0]+":/data", "IMAGE")
	},
	"network create": func(l line) string {
		return "a zone is created when it is first used; " + use("run", "--network", l.args("ZONE")[0], "IMAGE")
	},
	"compose": func(line) string { return "write the services as a pod, and " + use("kube", "apply", "-f", "FILE") },
	"pause": func(l line) string {
		return "as root, use: systemctl freeze " + text.Shell("sdme@"+l.args("NAME")[0])
	},
	"unpause": func(l line) string {
		return "as root, use: systemctl thaw " + text.Shell("sdme@"+l.args("NAME")[0])
	},
	"version": func(line) string { return "for the version, run sdme --version" },
}

// Verb returns the hint for a command line whose first word is not one of our verbs. It is empty if
// the word is not known from elsewhere. ours reports whether a word is one of our verbs.
func Verb(words []string, ours func(string) bool) string {
	if len(words) == 1 && (words[0] == "info" || words[0] == "status") {
		return use("doctor")
	}
	for length := min(2, len(words)); length > 0; length-- {
		command, rest := strings.Join(words[:length], " "), line(slices.Clone(words[length:]))
		if rewrite := rewritten[command]; rewrite != nil {
			return rewrite(rest)
		} else if to := renamed[command]; to == "ps" || to == "fs ls" || strings.HasPrefix(to, "prune") {
			return use(strings.Fields(to)...)
		} else if to != "" {
			rest.take("-s", "--signal")
			return use(append(strings.Fields(to), slices.DeleteFunc(rest, func(w string) bool {
				return w == "--force" &&
					to != "rm"
			})...)...)
		}
	}
	if len(words) < 2 || words[0] != "container" && words[0] != "image" {
		return ""
	} else if ours(words[1]) {
		return use(words[1:]...)
	}
	return Verb(words[1:], ours)
}

func pull(l line) string {
	words := []string{"fs", "import"}
	if platform := l.take("--platform"); platform != "" {
		words = append(words, "--platform", platform)
	}
	image := l.args("IMAGE")[0]
	return "run pulls what is missing, as in: sdme " + text.Shell("run", image) +
		"; to keep it as a root filesystem, " + use(append(words, image)...)
}

func build(l line) string {
	name, flags := plainName(cmp.Or(l.take("-t", "--tag"), "NAME")), []string(nil)
	if file := l.take("-f", "--file"); file != "" {
		flags = []string{"--file", file}
	}
	for _, flag := range []string{"--build-arg", "--target", "--secret", "--platform"} {
		for value := l.take(flag); value != ""; value = l.take(flag) {
			flags = append(flags, flag, value)
		}
	}
	if slices.Contains(l, "--no-cache") {
		flags = append(flags, "--no-cache")
	}
	return use(append([]string{"fs", "build", name, l.args(".")[0]}, flags...)...)
}

func shell(l line) string {
	user := l.take("--uid")
	if len(l) == 0 {
		return use("new", "--rm")
	}
	if before, name, found := strings.Cut(l[0], "@"); found {
		user, l[0] = before, name
	}
	if user != "" {
		l = slices.Insert(l, 1, "--user", user)
	}
	return use(append([]string{"join"}, l...)...)
}

func login(l line) string {
	l.take("-u", "--username")
	if args := l.args(); len(args) == 1 && !strings.ContainsAny(args[0], ".:") {
		return use("join", args[0])
	}
	return "sdme reads the logins of docker login and podman login; for Docker Hub, also " + use("config", "set",
		"docker_token", "TOKEN")
}

// launch answers Incus, whose images have names such as images:debian/12.
func launch(verb string, flags ...string) func(line) string {
	return func(l line) string {
		args := l.args("IMAGE")
		remote, image, _ := strings.Cut(args[0], ":")
		if remote == "ubuntu" || image == "" {
			image = args[0]
		}
		image = strings.Replace(image, "/", ":", 1)
		return "first " + use("fs", "import", image, "--install-packages", "yes") + "; then " +
			use(slices.Concat([]string{verb}, args[1:], []string{"-r", plainName(image)}, flags)...)
	}
}

func export(l line) string {
	output := l.take("-o", "--output")
	args := l.args("NAME", "")
	return use("fs", "export", args[0], cmp.Or(output, args[1], args[0]+".tar"))
}

func importFile(l line) string {
	args := l.args("FILE")
	if len(args) > 1 {
		return use("fs", "import", plainName(args[1]), args[0])
	}
	return use("fs", "import", args[0])
}
