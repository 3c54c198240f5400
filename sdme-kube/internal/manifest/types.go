package manifest

// Each field of these types is read from the key that has its name with the first word in lower case,
// or from the key in its tag. The tags of each Where list the real Kubernetes fields that sdme does
// not act on. "warn" fields are ignored with a warning. "refuse" fields are errors, because ignoring
// them would weaken security or break the pod. "quiet" fields do not affect how the pod runs.
// "cluster" fields only steer a cluster, and share one warning.

// Metadata is the metadata of any object.
type Metadata struct {
	Where               `quiet:"clusterName creationTimestamp deletionTimestamp deletionGracePeriodSeconds finalizers generation initializers managedFields ownerReferences resourceVersion selfLink"`
	Name, Namespace     string
	GenerateName        string
	UID                 string
	Labels, Annotations map[string]string
}

type object[Spec any] struct {
	Where            `quiet:"status"`
	APIVersion, Kind string
	Metadata         Metadata
	Spec             Spec
}

// Controller is the spec of any kind that has a pod's template.
type Controller struct {
	Where `quiet:"selector manualSelector revisionHistoryLimit templateGeneration" cluster:"strategy updateStrategy minReadySeconds progressDeadlineSeconds podManagementPolicy podReplacementPolicy managedBy rollbackTo" warn:"paused ordinals persistentVolumeClaimRetentionPolicy backoffLimitPerIndex maxFailedIndexes completionMode ttlSecondsAfterFinished podFailurePolicy successPolicy"`

	Replicas, Parallelism, Completions  *int
	ServiceName                         string
	Suspend                             bool
	BackoffLimit, ActiveDeadlineSeconds *int
	VolumeClaimTemplates                []object[ClaimSpec]
	Template                            struct {
		Where
		Metadata Metadata
		Spec     PodSpec
	}
}

// CronJobSpec is the spec of a CronJob.
type CronJobSpec struct {
	Where                                              `warn:"startingDeadlineSeconds"`
	Schedule, TimeZone                                 string
	Suspend                                            bool
	ConcurrencyPolicy                                  string `one:"Allow Forbid Replace"`
	SuccessfulJobsHistoryLimit, FailedJobsHistoryLimit *int
	JobTemplate                                        object[Controller]
}

// PodSpec is the spec of a pod.
type PodSpec struct {
	Where `quiet:"os" refuse:"runtimeClassName" cluster:"affinity nodeName nodeSelector overhead preemptionPolicy priority priorityClassName schedulerName schedulingGates schedulingGroup tolerations topologySpreadConstraints workloadRef" warn:"automountServiceAccountToken ephemeralContainers hostIPC hostPID hostnameOverride readinessGates resourceClaims resources setHostnameAsFQDN subdomain"`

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
	ImagePullSecrets                   []Reference
	ActiveDeadlineSeconds              *int
	ServiceAccount, ServiceAccountName string
	EnableServiceLinks                 *bool
	ShareProcessNamespace              bool
	DNSPolicy                          string `one:"ClusterFirst ClusterFirstWithHostNet Default None"`
	DNSConfig                          struct {
		Where
		Nameservers, Searches []string
		Options               []NameValue
	}
}

// NameValue is a resolver's option or a sysctl.
type NameValue struct {
	Where
	Name, Value string
}

// Container is an app of a pod.
type Container struct {
	Where `refuse:"volumeDevices" warn:"resizePolicy restartPolicyRules stdin stdinOnce terminationMessagePath terminationMessagePolicy tty"`

	Name, Image, WorkingDir string
	ImagePullPolicy         string `one:"Always IfNotPresent Never"`
	RestartPolicy           string `one:"Always OnFailure Never"`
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
	Where       `warn:"hugepages-2Mi hugepages-1Gi hugepages-32Mi hugepages-64Ki"`
	CPU, Memory Quantity
	Storage     Quantity `key:"ephemeral-storage"`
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
		Resource      string `one:"limits.cpu limits.memory limits.ephemeral-storage requests.cpu requests.memory requests.ephemeral-storage"` //nolint:lll // a tag cannot be split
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
	Protocol                string `one:"TCP UDP SCTP"`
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
	Where `refuse:"awsElasticBlockStore azureDisk azureFile cephfs cinder csi fc flexVolume flocker gcePersistentDisk gitRepo glusterfs iscsi nfs photonPersistentDisk portworxVolume quobyte rbd scaleIO storageos vsphereVolume"`

	Name     string
	EmptyDir *struct {
		Where
		Medium    string `one:"Memory HugePages HugePages-2Mi HugePages-1Gi"`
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
	Ephemeral *struct {
		Where
		VolumeClaimTemplate object[ClaimSpec]
	}
	Image *struct {
		Where
		Reference  string
		PullPolicy string `one:"Always IfNotPresent Never"`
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
	Where `refuse:"seLinuxOptions" warn:"fsGroupChangePolicy seLinuxChangePolicy windowsOptions"`
	Security
	FSGroup                  *int
	Sysctls                  []NameValue
	SupplementalGroups       []int
	SupplementalGroupsPolicy string `one:"Merge Strict"`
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

// ClaimSpec is the spec of a PersistentVolumeClaim. A claim is a directory, with no size.
type ClaimSpec struct {
	Where                        `quiet:"accessModes resources volumeAttributesClassName" refuse:"dataSource dataSourceRef"`
	VolumeMode                   string `one:"Filesystem"`
	VolumeName, StorageClassName string
	Selector                     struct {
		Where       `warn:"matchExpressions"`
		MatchLabels map[string]string
	}
}

// PersistentVolumeSpec is the spec of a PersistentVolume. Only one on the host can back a claim.
type PersistentVolumeSpec struct {
	Where            `quiet:"accessModes capacity mountOptions persistentVolumeReclaimPolicy volumeAttributesClassName volumeMode" cluster:"nodeAffinity" warn:"awsElasticBlockStore azureDisk azureFile cephfs cinder csi fc flexVolume flocker gcePersistentDisk glusterfs iscsi nfs photonPersistentDisk portworxVolume quobyte rbd scaleIO storageos vsphereVolume"`
	StorageClassName string
	HostPath, Local  *struct {
		Where `quiet:"fsType"`
		Path  string
		Type  string `one:"Directory DirectoryOrCreate File FileOrCreate Socket CharDevice BlockDevice"`
	}
	ClaimRef struct {
		Where `quiet:"apiVersion fieldPath kind namespace resourceVersion uid"`
		Name  string
	}
}

// ServiceSpec is the spec of a Service.
type ServiceSpec struct {
	Where `quiet:"clusterIPs ipFamilies ipFamilyPolicy internalTrafficPolicy externalTrafficPolicy sessionAffinity sessionAffinityConfig publishNotReadyAddresses trafficDistribution" refuse:"loadBalancerSourceRanges" warn:"topologyKeys allocateLoadBalancerNodePorts externalIPs externalName healthCheckNodePort loadBalancerClass loadBalancerIP"`

	Type      string `one:"ClusterIP NodePort LoadBalancer ExternalName"`
	Selector  map[string]string
	ClusterIP string
	Ports     []struct {
		Where            `quiet:"appProtocol"`
		Name, TargetPort string
		Protocol         string `one:"TCP UDP SCTP"`
		Port, NodePort   int
	}
}

type dataObject struct {
	Where                        `warn:"immutable"`
	APIVersion, Kind, Type       string
	Metadata                     Metadata
	Data, StringData, BinaryData map[string]string
}
