{{- if not .Values.keys.existingSecret }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace (include "fano.name" .)).data | default dict }}
{{- $keys := .Values.keys }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "fano.name" . }}
  labels: {{- include "fano.labels" . | nindent 4 }}
  annotations:
    # The volumes outlast an uninstall, so their keys do too.
    helm.sh/resource-policy: keep
data:
  {{- range $name, $given := dict "FANO_ACCESS_KEY" $keys.accessKey "FANO_SECRET_KEY" $keys.secretKey "FANO_ADMIN_TOKEN" $keys.adminToken "FANO_CLUSTER_SECRET" $keys.clusterSecret }}
  {{- $random := randAlphaNum (ternary 20 40 (eq $name "FANO_ACCESS_KEY")) }}
  {{ $name }}: {{ $given | toString | b64enc | default (get $kept $name) | default (b64enc $random) | quote }}
  {{- end }}
{{- end }}
