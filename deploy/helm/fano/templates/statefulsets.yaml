{{- $pods := include "fano.pods" . | int }}
{{- if or (lt $pods 1) (eq $pods 2) (gt $pods 9) }}
{{- fail (printf "Fano runs on 1 pod, or on 3 to 9, and these values ask for %d; change replicas" $pods) }}
{{- end }}
{{- if and .Values.zones (lt (len (uniq .Values.zones)) 3) }}
{{- fail "most zones must be left when one fails, so list three or more, or none" }}
{{- end }}
{{- if lt (int .Values.disks.count) 1 }}
{{- fail "disks.count must be at least 1" }}
{{- end }}
{{- $disks := until (int .Values.disks.count) }}
{{- range $set, $zone := include "fano.sets" . | fromYaml }}
{{- with $ }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $set }}
  labels: {{- include "fano.labels" . | nindent 4 }}
spec:
  serviceName: {{ include "fano.name" . }}-pods
  replicas: {{ .Values.replicas }}
  # No pod of a new cluster is ready until all of them run.
  podManagementPolicy: Parallel
  {{- if $zone }}
  # The sets of all zones would roll at the same time. Delete the pods one after the other instead.
  updateStrategy: {type: OnDelete}
  {{- end }}
  minReadySeconds: 10
  selector:
    matchLabels:
      {{- include "fano.selector" . | nindent 6 }}
      fano/set: {{ $set }}
  template:
    metadata:
      labels:
        {{- include "fano.labels" . | nindent 8 }}
        fano/set: {{ $set }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      # A service called fano would otherwise set FANO_* variables.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {{- include "fano.selector" . | nindent 18 }}
      {{- with merge (ternary (dict .Values.zoneLabel $zone) dict (ne $zone "")) .Values.nodeSelector }}
      nodeSelector: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      containers:
        - name: fano
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - serve
            {{- range $disks }}
            - /disks/{{ . }}
            {{- end }}
            - --listen=0.0.0.0:9000
            - --admin-listen=0.0.0.0:9001
            {{- if gt $pods 1 }}
            - --peers={{ include "fano.peers" . }}
            - --advertise=$(POD_NAME).{{ include "fano.domain" . }}
            {{- end }}
            {{- with $zone }}
            - {{ printf "--zone=%s" . | quote }}
            {{- end }}
            {{- with .Values.code }}
            - {{ printf "--code=%s" . | quote }}
            {{- end }}
            {{- if not (kindIs "invalid" .Values.tolerate) }}
            - --tolerate={{ .Values.tolerate }}
            {{- end }}
            {{- range .Values.buckets }}
            - --bucket={{ . }}
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            {{- range $name, $value := .Values.env }}
            - {name: {{ quote $name }}, value: {{ quote $value }}}
            {{- end }}
          envFrom:
            - secretRef: {name: {{ include "fano.secret" . | quote }}}
          ports:
            - {name: s3, containerPort: 9000}
            - {name: admin, containerPort: 9001}
          # The admin port opens once most pods run, however long that takes.
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 43200
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            {{- range $disks }}
            - {name: disk{{ . }}, mountPath: /disks/{{ . }}}
            {{- end }}
  volumeClaimTemplates:
    {{- range $disks }}
    - metadata: {name: disk{{ . }}}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $.Values.disks.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources: {requests: {storage: {{ $.Values.disks.size | quote }}}}
    {{- end }}
{{- end }}
{{- end }}
