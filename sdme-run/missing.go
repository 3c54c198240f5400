package main

import (
	"strings"

	"sdme/lib/cli"
)

// missingFlags are the flags of docker run that sdme lacks, with what to use instead.
var missingFlags = []struct{ names, instead string }{
	{"privileged", "give only what it needs, with --cap-add C and --device D; to run containers inside, use: sdme " +
		"new --nested"},
	{"init", "leave it out: Ctrl-C and stop also end a PID 1 that has no handler. To reap orphans, use an image with " +
		"tini"},
	{"P, publish-all", "name each port: -p HOST:CONT"},
	{"expose", "leave it out, or publish the port: -p HOST:CONT"},
	{"link|network-alias|ip|ip6|mac-address|link-local-ip",
		"containers with the same --network ZONE reach each other by name"},
	{"dns|dns-search|dns-option",
		"names resolve as they do on the host; to choose a server, use: -v FILE:/etc/resolv.conf:ro"},
	{"domainname", "give the whole name: --hostname NAME.DOMAIN"},
	{"volumes-from|volume-driver", "give both containers the same named volume: -v NAME:/path"},
	{"gpus", "pass the devices: --device /dev/dri, or each /dev/nvidia*"},
	{"device-cgroup-rule", "pass the device itself: --device D"},
	{"shm-size", "use: --tmpfs /dev/shm:size=SIZE"},
	{"security-opt", "use --no-new-privileges, --cap-add or --cap-drop"},
	{"userns", "for a user namespace, use: --private-users"},
	{"group-add", "give the group with the user: -u USER:GROUP"},
	{"pid|ipc|uts|cgroupns", "an app always has these namespaces to itself; to share them, write a pod for: sdme " +
		"kube apply"},
	{"l, label|label-file|annotation", "leave it out, and tell containers apart by --name"},
	{"log-driver|log-opt", "leave it out; the output is kept for: sdme logs NAME"},
	{"a, attach|detach-keys|sig-proxy", "use -d, and then: sdme logs -f NAME"},
	{"cidfile", "choose the name with --name, or read it from the output of -d"},
	{"c, cpu-shares", "after the start, use: sdme set NAME --cpu-weight W"},
	{"cpu-quota|cpu-period|cpuset-cpus|cpuset-mems|cpu-rt-period|cpu-rt-runtime", "use: --cpus N"},
	{"memory-swap|memory-reservation|memory-swappiness|kernel-memory|oom-kill-disable|oom-score-adj",
		"use -m SIZE, which allows no swap"},
	{"pids-limit", "set it for every container: sdme config set tasks_max N"},
	{"ulimit", "set it in the command: sh -c 'ulimit -n N; exec COMMAND'"},
	{"sysctl", "write a pod with securityContext.sysctls for: sdme kube apply"},
	{"health-cmd|health-interval|health-retries|health-timeout|health-start-period|health-start-interval",
		"put a HEALTHCHECK into a Dockerfile for: sdme fs build"},
	{"storage-opt", "to cap a container's disk, use: sdme new --disk SIZE"},
	{"blkio-weight|blkio-weight-device|device-read-bps|device-write-bps" +
		"|device-read-iops|device-write-iops|cgroup-parent",
		"after the start, use: systemctl set-property sdme@NAME"},
	{"runtime|isolation", "to give it a kernel of its own, use: sdme vm run"},
	{"disable-content-trust", "leave it out; to pin an image, name it as IMAGE@sha256:HEX"},
}

func refuseMissingFlags(f *cli.Flags) {
	for _, missing := range missingFlags {
		for names := range strings.SplitSeq(missing.names, "|") {
			f.Refuse(names, missing.instead)
		}
	}
}
