package manifest

// Each field of these types is read from the key that has its name with the first word in lower case,
// or from the key in its tag. The tags of each Where list the real Kubernetes fields that sdme does
// not act on. "warn" fields are ignored with a warning. "refuse" fields are errors, because ignoring
// them would weaken security or break the pod. "quiet" fields do not affect how the pod runs.

// Metadata is the metadata of any object.
type Metadata struct {
	Where               `quiet:"creationTimestamp deletionTimestamp deletionGracePeriodSeconds finalizers generation managedFields ownerReferences resourceVersion selfLink" warn:"generateName"`
	Name, Namespace     string
	UID                 string
	Labels, Annotations map[string]string
}

type object[Spec any] struct {
	Where            `quiet:"status"`
	APIVersion, Kind string
	Metadata         Metadata
	Spec             Spec
}

// Controller is the spec of a Deployment, StatefulSet, DaemonSet or Job.
type Controller struct {
	Where `quiet:"selector manualSelector revisionHistoryLimit" warn:"strategy updateStrategy minReadySeconds progressDeadlineSeconds paused podManagementPolicy ordinals persistentVolumeClaimRetentionPolicy backoffLimit backoffLimitPerIndex maxFailedIndexes completionMode activeDeadlineSeconds ttlSecondsAfterFinished suspend podFailurePolicy podReplacementPolicy successPolicy managedBy"`

	Replicas, Parallelism, Completions *int
	ServiceName                        string
	VolumeClaimTemplates               []object[ClaimSpec]
	Template                           struct {
		Where
		Metadata Metadata
		Spec     PodSpec
	}
}

// PodSpec is the spec of a pod.
type PodSpec struct {
	Where `quiet:"os" refuse:"runtimeClassName" warn:"activeDeadlineSeconds affinity automountServiceAccountToken dnsConfig dnsPolicy enableServiceLinks ephemeralContainers hostIPC hostPID hostnameOverride nodeName nodeSelector overhead preemptionPolicy priority priorityClassName readinessGates resourceClaims resources schedulerName schedulingGates serviceAccount serviceAccountName setHostnameAsFQDN shareProcessNamespace subdomain tolerations topologySpreadConstraints"`

	Containers, InitContainers    []Container
	Volumes                       []Volume
	RestartPolicy                 string `one:"Always OnFailure Never"`
	TerminationGracePeriodSeconds *int
	SecurityContext               PodSecurity
	HostNetwork                   bool
	HostUsers                     *bool
	Hostname                      string
	HostAliases                   []struct {
		Where
		IP        string
		Hostnames []string
	}
	ImagePullSecrets []Reference
}

// Container is an app of a pod.
type Container struct {
	Where `refuse:"volumeDevices" warn:"resizePolicy restartPolicyRules stdin stdinOnce terminationMessagePath terminationMessagePolicy tty"`

	Name, Image, WorkingDir string
	ImagePullPolicy         string `one:"Always IfNotPresent Never"`
	RestartPolicy           string `one:"Always"`
	Command, Args           []string
	Env                     []Variable
	EnvFrom                 []struct {
		Where
		Prefix                  string
		ConfigMapRef, SecretRef *Reference
	}
	Ports        []Port
	VolumeMounts []VolumeMount
	Resources    struct {
		Where            `warn:"claims"`
		Limits, Requests Resources
	}
	StartupProbe, LivenessProbe, ReadinessProbe *Probe
	Lifecycle                                   struct {
		Where
		PostStart, PreStop *Hook
		StopSignal         string
	}
	SecurityContext ContainerSecurity
}

// Resources are limits or requests.
type Resources struct {
	Where       `warn:"ephemeral-storage hugepages-2Mi hugepages-1Gi"`
	CPU, Memory Quantity
}

// Reference names a Secret or a ConfigMap.
type Reference struct {
	Where
	Name     string
	Optional bool
}

// KeyReference names one key of a Secret or a ConfigMap.
type KeyReference struct {
	Reference
	Key string
}

// Downward names a field or a resource of the pod itself.
type Downward struct {
	FieldRef *struct {
		Where     `quiet:"apiVersion"`
		FieldPath string
	}
	ResourceFieldRef *struct {
		Where
		ContainerName string
		Resource      string `one:"limits.cpu limits.memory requests.cpu requests.memory"`
		Divisor       Quantity
	}
}

// Variable is an entry of env.
type Variable struct {
	Where
	Name, Value string
	ValueFrom   *struct {
		Where `refuse:"fileKeyRef"`
		Downward
		SecretKeyRef, ConfigMapKeyRef *KeyReference
	}
}

// Port is a port that a container declares.
type Port struct {
	Where
	Name, HostIP            string
	Protocol                string `one:"TCP UDP"`
	ContainerPort, HostPort int
}

// VolumeMount mounts a volume in a container.
type VolumeMount struct {
	Where                                 `quiet:"recursiveReadOnly" warn:"mountPropagation"`
	Name, MountPath, SubPath, SubPathExpr string
	ReadOnly                              bool
}

// Volume is a volume of a pod. If no source is set, it is an emptyDir.
type Volume struct {
	Where `refuse:"awsElasticBlockStore azureDisk azureFile cephfs cinder csi ephemeral fc flexVolume flocker gcePersistentDisk gitRepo glusterfs image iscsi nfs photonPersistentDisk portworxVolume quobyte rbd scaleIO storageos vsphereVolume"`

	Name     string
	EmptyDir *struct {
		Where
		Medium    string `one:"Memory"`
		SizeLimit Quantity
	}
	HostPath *struct {
		Where
		Path string
		Type string `one:"Directory DirectoryOrCreate File FileOrCreate Socket CharDevice BlockDevice"`
	}
	PersistentVolumeClaim *struct {
		Where
		ClaimName string
		ReadOnly  bool
	}
	Projection
	Projected *struct {
		Where
		DefaultMode *int
		Sources     []struct {
			Where `warn:"serviceAccountToken clusterTrustBundle podCertificate"`
			Projection
		}
	}
}

// Projection lists the sources that are turned into files.
type Projection struct {
	Secret, ConfigMap, DownwardAPI *Files
}

// Files is one source of a Projection.
type Files struct {
	Reference
	SecretName  string
	DefaultMode *int
	Items       []struct {
		Where
		Key, Path string
		Mode      *int
		Downward
	}
}

// Check is what probes and hooks have in common.
type Check struct {
	Exec *struct {
		Where
		Command []string
	}
	HTTPGet *struct {
		Where
		Host, Port, Path string
		Scheme           string `one:"HTTP HTTPS"`
		HTTPHeaders      []struct {
			Where
			Name, Value string
		}
	}
}

// Hook is postStart or preStop.
type Hook struct {
	Where `refuse:"tcpSocket"`
	Check
	Sleep *struct {
		Where
		Seconds int
	}
}

// Probe is a startup, liveness or readiness probe.
type Probe struct {
	Where
	Check
	TCPSocket *struct {
		Where
		Host, Port string
	}
	GRPC *struct {
		Where
		Port, Service string
	}
	InitialDelaySeconds, PeriodSeconds, TimeoutSeconds                int
	SuccessThreshold, FailureThreshold, TerminationGracePeriodSeconds int
}

// Security holds the fields that a pod's and a container's securityContext share.
type Security struct {
	RunAsUser, RunAsGroup           *int
	RunAsNonRoot                    *bool
	SeccompProfile, AppArmorProfile *Profile
}

// Profile is a seccomp or AppArmor profile.
type Profile struct {
	Where
	Type             string `one:"RuntimeDefault Unconfined Localhost"`
	LocalhostProfile string
}

// PodSecurity is the pod's securityContext.
type PodSecurity struct {
	Where `refuse:"seLinuxOptions" warn:"fsGroupChangePolicy seLinuxChangePolicy sysctls windowsOptions"`
	Security
	FSGroup                  *int
	SupplementalGroups       []int
	SupplementalGroupsPolicy string `one:"Merge"`
}

// ContainerSecurity is a container's securityContext.
type ContainerSecurity struct {
	Where `refuse:"seLinuxOptions" warn:"procMount windowsOptions"`
	Security
	Privileged, ReadOnlyRootFilesystem bool
	AllowPrivilegeEscalation           *bool
	Capabilities                       struct {
		Where
		Add, Drop []string
	}
}

// ClaimSpec is the spec of a PersistentVolumeClaim. A claim is a directory, with no size or class.
type ClaimSpec struct {
	Where      `quiet:"accessModes resources storageClassName volumeAttributesClassName" warn:"selector volumeName" refuse:"dataSource dataSourceRef"`
	VolumeMode string `one:"Filesystem"`
}

// ServiceSpec is the spec of a Service.
type ServiceSpec struct {
	Where `quiet:"clusterIP clusterIPs ipFamilies ipFamilyPolicy internalTrafficPolicy externalTrafficPolicy sessionAffinity sessionAffinityConfig publishNotReadyAddresses trafficDistribution" refuse:"loadBalancerSourceRanges" warn:"allocateLoadBalancerNodePorts externalIPs externalName healthCheckNodePort loadBalancerClass loadBalancerIP"`

	Type     string `one:"ClusterIP NodePort LoadBalancer ExternalName"`
	Selector map[string]string
	Ports    []struct {
		Where            `quiet:"appProtocol"`
		Name, TargetPort string
		Protocol         string `one:"TCP UDP"`
		Port, NodePort   int
	}
}

type dataObject struct {
	Where                        `warn:"immutable"`
	APIVersion, Kind, Type       string
	Metadata                     Metadata
	Data, StringData, BinaryData map[string]string
}
