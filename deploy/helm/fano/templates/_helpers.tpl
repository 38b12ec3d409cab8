{{/* Short enough to leave room for a zone and a pod's number. */}}
{{- define "fano.name" -}}
{{- ternary .Release.Name (printf "%s-fano" .Release.Name) (contains "fano" .Release.Name) | trunc 28 | trimSuffix "-" -}}
{{- end -}}

{{- define "fano.selector" -}}
app.kubernetes.io/name: fano
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "fano.labels" -}}
{{ include "fano.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{- define "fano.secret" -}}
{{- .Values.keys.existingSecret | default (include "fano.name" .) -}}
{{- end -}}

{{/* The zone of each StatefulSet, by its name. */}}
{{- define "fano.sets" -}}
{{- range .Values.zones }}
{{ printf "%s-%s" (include "fano.name" $) (regexReplaceAll "[^a-z0-9]+" (lower .) "-") }}: {{ quote . }}
{{- else }}
{{ include "fano.name" . }}: ""
{{- end }}
{{- end -}}

{{- define "fano.pods" -}}
{{- mul .Values.replicas (max 1 (len .Values.zones)) -}}
{{- end -}}

{{- define "fano.domain" -}}
{{- printf "%s-pods.%s.svc.%s" (include "fano.name" .) .Release.Namespace .Values.clusterDomain -}}
{{- end -}}

{{- define "fano.peers" -}}
{{- $peers := list -}}
{{- range $set, $_ := include "fano.sets" . | fromYaml -}}
{{- range until (int $.Values.replicas) -}}
{{- $peers = append $peers (printf "%s-%d.%s" $set . (include "fano.domain" $)) -}}
{{- end -}}
{{- end -}}
{{- join "," $peers -}}
{{- end -}}
